version: 1
title: Each baseline with and without its safety mechanism
configs: [mpe_corridor]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
grid:
  algorithm.name: [macpo, mappo_lag, sac_lag, eppo, cbf, penalty]
  algorithm.safety: [true, false]
quick:
  seeds: [113]
