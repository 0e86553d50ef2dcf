version: 1
title: The search behind mappo_lag's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: mappo_lag, iterations: 100, episodes: 64}
variants:
  trial 1: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.003,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0.1, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0, algorithm.constraint_horizon: null, algorithm.trace: 0.95,
    algorithm.graded: false, algorithm.entropy_weight: 0.01, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 5}
  trial 2: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.003,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 1, algorithm.trace: 0.95,
    algorithm.graded: true, algorithm.entropy_weight: 0.01, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 5}
  trial 3: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.5,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85,
    algorithm.graded: true, algorithm.entropy_weight: 0, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 1}
  trial 4: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.2, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.8,
    algorithm.graded: true, algorithm.entropy_weight: 0, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 15}
  trial 5: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.4,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.8,
    algorithm.graded: true, algorithm.entropy_weight: 0, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 5}
  trial 6: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.12,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.9,
    algorithm.graded: true, algorithm.entropy_weight: 0.003, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 1.5}
  trial 7: {algorithm.safety_start: 0.15, algorithm.safety_end: 0, algorithm.actor_rate: 0.003,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 1, algorithm.trace: 0.95,
    algorithm.graded: true, algorithm.entropy_weight: 0.01, algorithm.multiplier: 0.2,
    algorithm.multiplier_gain: 1.5}
  trial 8: {algorithm.safety_start: 0.05, algorithm.safety_end: 0.3, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 10, algorithm.residual_weight: 0, algorithm.horizon: 0.5,
    algorithm.constraint_margin: 0.05, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85,
    algorithm.graded: true, algorithm.entropy_weight: 0, algorithm.multiplier: 0.5,
    algorithm.multiplier_gain: 1.5}
  trial 9: {algorithm.safety_start: 0.05, algorithm.safety_end: 0.3, algorithm.actor_rate: 0.006,
    algorithm.actor_steps: 14, algorithm.residual_weight: 0, algorithm.horizon: 0.5,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85,
    algorithm.graded: true, algorithm.entropy_weight: 0, algorithm.multiplier: 0.5,
    algorithm.multiplier_gain: 1.5}
quick:
  seeds: [1]
