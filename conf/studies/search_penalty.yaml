version: 1
title: The search behind penalty's defaults
configs: [mpe_formation, mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: penalty}
grid:
  algorithm.penalty_scale: [0.3, 2]
  algorithm.noise_end: [0.05, 0.2]
  algorithm.safety_end: [0, 0.5]
quick:
  seeds: [1]
  overrides: {iterations: 100}
