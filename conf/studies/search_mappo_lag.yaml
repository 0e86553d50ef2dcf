version: 1
title: The search behind mappo_lag's defaults
configs: [mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: mappo_lag}
grid:
  algorithm.actor_rate: [0.003, 0.01]
  algorithm.multiplier_rate: [1, 10]
  algorithm.trace: [0.8, 0.95]
quick:
  seeds: [1]
  overrides: {iterations: 100}
