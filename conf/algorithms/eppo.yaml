# The winners of conf/studies/search_eppo.yaml.
extends: policy_gradient
all:
  algorithm: {return_scale: 4, constraint_margin: 0.05, constraint_horizon: 1}
user:
  # That constraints are as many as agents does not make one each agent's own.
  algorithm: {own_constraints: false, residual_weight: 0, actor_rate: 6.0e-3}
particles:
  # With later safety, a path can settle through an obstacle's centre, and stay there.
  algorithm: {residual_weight: 0, actor_rate: 6.0e-3, constraint_margin: 0.1, trace: 0.8,
    entropy_weight: 0, safety_start: 0, safety_end: 0}
mpe_corridor:
  algorithm: {return_scale: 2, constraint_margin: 0.05, trace: 0.85, safety_start: 0.15,
    safety_end: 0.5}
locomotion:
  algorithm: {actor_rate: 1.5e-3}  # also for a user's own robot
