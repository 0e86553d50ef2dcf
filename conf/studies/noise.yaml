version: 1
title: Q5. Process noise
configs: [paper/mpe_formation, paper/mpe_line, paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
variants:
  none: {}
  small diffusion: {task.noise: {variance: 1.0e-4, form: diffusion}}
  low: {task.noise.variance: 0.1}
  mid: {task.noise.variance: 0.5}
  high: {task.noise.variance: 1.0}
quick:
  configs: [paper/mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
