version: 1
title: The search behind sac_lag's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: sac_lag, iterations: 120, episodes: 16, algorithm.residual_weight: 0,
    algorithm.graded: true}
variants:
  trial 1: {algorithm.safety_end: 0.5, algorithm.actor_rate: 0.003, algorithm.critic_rate: 0.003,
    algorithm.actor_steps: 8, algorithm.horizon: 0.1, algorithm.constraint_margin: 0.1,
    algorithm.constraint_horizon: 0.1, algorithm.multiplier_rate: 0.02, algorithm.temperature: 0.1,
    algorithm.target_rate: 0.05}
  trial 2: {algorithm.safety_end: 0.5, algorithm.actor_rate: 0.006, algorithm.critic_rate: 0.006,
    algorithm.actor_steps: 12, algorithm.horizon: 0.2, algorithm.constraint_margin: 0,
    algorithm.constraint_horizon: null, algorithm.multiplier_rate: 0.01,
    algorithm.temperature: 0.03, algorithm.target_rate: 0.2}
  trial 3: {algorithm.safety_end: 0, algorithm.actor_rate: 0.006, algorithm.critic_rate: 0.006,
    algorithm.actor_steps: 12, algorithm.horizon: 0.2, algorithm.constraint_margin: 0.1,
    algorithm.constraint_horizon: null, algorithm.multiplier_rate: 0.03,
    algorithm.temperature: 0.03, algorithm.target_rate: 0.3}
  trial 4: {algorithm.safety_end: 0.4, algorithm.actor_rate: 0.006, algorithm.critic_rate: 0.006,
    algorithm.actor_steps: 12, algorithm.horizon: 0.4, algorithm.constraint_margin: 0.05,
    algorithm.constraint_horizon: 0.2, algorithm.multiplier_rate: 0.02, algorithm.temperature: 0.03,
    algorithm.target_rate: 0.3}
quick:
  seeds: [1]
