version: 1
title: Trained on the irregular clock, evaluated on fixed ones
configs: [mpe_formation, mpe_line, mpe_target, mpe_corridor]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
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
