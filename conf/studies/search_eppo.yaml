version: 1
title: The search behind eppo's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: eppo, iterations: 100, episodes: 64, algorithm.actor_rate: 0.006,
    algorithm.residual_weight: 0, algorithm.safety_end: 0.5}
variants:
  trial 1: {algorithm.safety_start: 0.15, algorithm.horizon: 0.5, algorithm.constraint_margin: 0.1,
    algorithm.constraint_horizon: 1, algorithm.trace: 0.85, algorithm.entropy_weight: 0,
    algorithm.return_scale: 2}
  trial 2: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2, algorithm.constraint_margin: 0.1,
    algorithm.constraint_horizon: 1, algorithm.trace: 0.8, algorithm.entropy_weight: 0,
    algorithm.return_scale: 4}
  trial 3: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2, algorithm.constraint_margin: 0,
    algorithm.constraint_horizon: null, algorithm.trace: 0.85, algorithm.entropy_weight: 0,
    algorithm.return_scale: 2}
  trial 4: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2, algorithm.constraint_margin: 0.05,
    algorithm.constraint_horizon: 1, algorithm.trace: 0.95, algorithm.entropy_weight: 0.01,
    algorithm.return_scale: 4}
  trial 5: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2, algorithm.constraint_margin: 0,
    algorithm.constraint_horizon: null, algorithm.trace: 0.95, algorithm.entropy_weight: 0.003,
    algorithm.return_scale: 4}
  trial 6: {algorithm.safety_start: 0.3, algorithm.horizon: 0.2, algorithm.constraint_margin: 0,
    algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85, algorithm.entropy_weight: 0,
    algorithm.return_scale: 4}
  trial 7: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: null, algorithm.trace: 0.85,
    algorithm.entropy_weight: 0, algorithm.return_scale: 2}
  trial 8: {algorithm.safety_start: 0.15, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.05, algorithm.constraint_horizon: 1, algorithm.trace: 0.85,
    algorithm.entropy_weight: 0, algorithm.return_scale: 2}
quick:
  seeds: [1]
