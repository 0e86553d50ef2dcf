version: 1
title: Discrete-time baselines
configs: [paper/mpe_line, paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
variants:
  epi: {}
  dt_cbf: {algorithm.name: cbf, algorithm.discrete_time: true, algorithm.dynamics: learned,
    algorithm.cost: learned}
  dt_mappo_lag: {algorithm.name: mappo_lag, algorithm.discrete_time: true}
quick:
  configs: [paper/mpe_target]
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
