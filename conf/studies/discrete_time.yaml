version: 1
title: Discrete-time baselines
configs: [mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
variants:
  epi: {}
  cbf: {algorithm.name: cbf}
  dt_cbf: {algorithm.name: cbf, algorithm.discrete_time: true}
  mappo_lag: {algorithm.name: mappo_lag, algorithm.residual_weight: 0.1}
  dt_mappo_lag: {algorithm.name: mappo_lag, algorithm.discrete_time: true}
quick:
  configs: [mpe_target]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
