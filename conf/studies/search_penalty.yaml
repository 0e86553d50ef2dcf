version: 1
title: The search behind penalty's defaults
configs: [mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: penalty}
grid:
  algorithm.penalty_scale: [0.3, 2]
  algorithm.return_trace: [0.8, 0.97]
  algorithm.noise_end: [0.05, 0.2]
quick:
  seeds: [1]
  overrides: {iterations: 100}
