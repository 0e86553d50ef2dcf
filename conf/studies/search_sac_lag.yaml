version: 1
title: The search behind sac_lag's defaults
configs: [mpe_formation, mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: sac_lag}
grid:
  algorithm.multiplier_rate: [0.05, 0.3]
  algorithm.target_rate: [0.05, 0.2]
  algorithm.safety_end: [0, 0.5]
quick:
  seeds: [1]
  overrides: {iterations: 100, episodes: 64}
