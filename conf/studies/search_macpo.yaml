version: 1
title: The search behind macpo's defaults
configs: [mpe_formation, mpe_corridor, plants/van_der_pol]
seeds: [1, 2, 3]
episodes: 500
overrides: {algorithm.name: macpo, iterations: 100, episodes: 64, algorithm.residual_weight: 0,
    algorithm.graded: true, algorithm.solver_iterations: 6}
variants:
  trial 1: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.5,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.03}
  trial 2: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: null, algorithm.trace: 0.8,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.02}
  trial 3: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.1, algorithm.constraint_horizon: 1, algorithm.trace: 0.95,
    algorithm.cost_limit: 0.02, algorithm.trust_region: 0.01}
  trial 4: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.05, algorithm.constraint_horizon: 1, algorithm.trace: 0.95,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.01}
  trial 5: {algorithm.safety_start: 0.3, algorithm.safety_end: 0.9, algorithm.horizon: 0.5,
    algorithm.constraint_margin: 0.05, algorithm.constraint_horizon: 0.2, algorithm.trace: 0.85,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.02}
  trial 6: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.15, algorithm.constraint_horizon: 1, algorithm.trace: 0.95,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.01}
  trial 7: {algorithm.safety_start: 0.15, algorithm.safety_end: 0.5, algorithm.horizon: 0.2,
    algorithm.constraint_margin: 0.2, algorithm.constraint_horizon: null, algorithm.trace: 0.95,
    algorithm.cost_limit: 0, algorithm.trust_region: 0.01}
  trial 8: {algorithm.safety_start: 0.3, algorithm.safety_end: 0.9,
    algorithm.horizon: 0.5, algorithm.constraint_margin: 0.2, algorithm.constraint_horizon: 0.2,
    algorithm.trace: 0.85, algorithm.cost_limit: 0, algorithm.trust_region: 0.02}
  trial 9: {algorithm.safety_start: 0.3, algorithm.safety_end: 0.5,
    algorithm.horizon: 0.5, algorithm.constraint_margin: 0.15, algorithm.constraint_horizon: 0.2,
    algorithm.trace: 0.85, algorithm.cost_limit: 0, algorithm.trust_region: 0.02}
quick:
  seeds: [1]
