version: 1
title: The search behind cbf's defaults
configs: [mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: cbf}
grid:
  algorithm.barrier_weight: [3, 30]
  algorithm.barrier_rate: [1, 5]
  algorithm.danger_time: [0.1, 0.3]
quick:
  seeds: [1]
  overrides: {iterations: 100}
