# The winners of conf/studies/search_macpo.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1}
user:
  algorithm: {residual_weight: 0, solver_iterations: 6, constraint_margin: 0.05,
    constraint_horizon: 1}
particles:
  algorithm: {residual_weight: 0, solver_iterations: 6, constraint_margin: 0.2}
mpe_corridor:
  algorithm: {constraint_margin: 0.05, constraint_horizon: 0.2, horizon: 0.5, trace: 0.85,
    trust_region: 0.02, safety_start: 0.3, safety_end: 0.9}
team:
  # EPI's batch and networks. Nothing was tuned.
  iterations: 300
  episodes: 6
  algorithm: {actor_hidden: [32, 32, 64, 64], critic_hidden: [32, 32]}
