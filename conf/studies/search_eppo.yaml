version: 1
title: The search behind eppo's defaults
configs: [mpe_formation, mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: eppo}
grid:
  algorithm.actor_rate: [0.003, 0.01]
  algorithm.return_scale: [1, 4]
  algorithm.safety_end: [0, 0.5]
quick:
  seeds: [1]
  overrides: {iterations: 100}
