version: 1
title: Q6. Trained on the irregular clock, evaluated on fixed ones
configs: [paper/mpe_formation, paper/mpe_line, paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
evaluations:
  irregular: {}
  dt 0.005: {task.clock.dt: 0.005}
  dt 0.01: {task.clock.dt: 0.01}
  dt 0.02: {task.clock.dt: 0.02}
  dt 0.05: {task.clock.dt: 0.05}
  dt 0.1: {task.clock.dt: 0.1}
  dt 0.2: {task.clock.dt: 0.2}
  dt 0.25: {task.clock.dt: 0.25}
  dt 0.5: {task.clock.dt: 0.5}
quick:
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
