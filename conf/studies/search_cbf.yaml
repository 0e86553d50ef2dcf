version: 1
title: The search behind cbf's defaults
configs: [mpe_formation, mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: cbf}
grid:
  algorithm.barrier_weight: [0.5, 4]
  algorithm.alpha: [1, 5]
  algorithm.barrier_rate: [1.0e-4, 3.0e-3]
quick:
  seeds: [1]
  overrides: {iterations: 100}
