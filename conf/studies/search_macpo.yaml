version: 1
title: The search behind macpo's defaults
configs: [mpe_formation, mpe_corridor]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: macpo}
grid:
  algorithm.trust_region: [0.01, 0.05]
  algorithm.cost_limit: [0, 0.03]
  algorithm.safety_end: [0, 0.5]
quick:
  seeds: [1]
  overrides: {iterations: 100}
