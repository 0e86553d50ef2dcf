version: 1
title: The search behind cbf's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: cbf, iterations: 100, episodes: 64, algorithm.horizon: 1,
    algorithm.dynamics: auto, algorithm.cost: auto, algorithm.final_step: 0.05,
    algorithm.constraint_horizon: 0.03, algorithm.alpha: null, algorithm.safety_start: 0.15,
    algorithm.safety_end: 0.5}
variants:
  trial 1: {algorithm.constraint_margin: 0.1, algorithm.barrier_rate: 0.0001}
  trial 2: {algorithm.constraint_margin: 0.15, algorithm.barrier_rate: 0.003}
quick:
  seeds: [1]
