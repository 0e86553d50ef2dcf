version: 1
title: The search behind penalty's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: penalty, iterations: 100, episodes: 64, algorithm.safety_end: 0.5,
    algorithm.horizon: 1, algorithm.dynamics: auto, algorithm.cost: auto, algorithm.noise_end: null,
    algorithm.final_step: 0.05, algorithm.penalty_scale: 0}
variants:
  trial 1: {algorithm.graded_weight: 10, algorithm.constraint_margin: 0.2}
  trial 2: {algorithm.graded_weight: 30, algorithm.constraint_margin: 0.1}
quick:
  seeds: [1]
