# The winners of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1, constraint_horizon: 1, multiplier: 0.2,
    multiplier_gain: 1.5, safety_end: 0}
user:
  algorithm: {residual_weight: 0}
particles:
  algorithm: {residual_weight: 0, constraint_horizon: 0.2, horizon: 0.12, trace: 0.9,
    actor_rate: 6.0e-3, entropy_weight: 0.003}
mpe_corridor:
  algorithm: {horizon: 0.5, trace: 0.85, actor_steps: 14, entropy_weight: 0, multiplier: 0.5,
    safety_start: 0.05, safety_end: 0.3}
locomotion:
  # From trials on the ant, without grading, a margin or a horizon of the constraint's own.
  # With safety from the start it stops short of the first unsafe strip.
  algorithm: {graded: false, constraint_margin: 0, constraint_horizon: null, multiplier_gain: 5,
    entropy_weight: 0, safety_end: 0.6}
team:
  # EPI's batch and networks, and the better of two trials on the swarm.
  iterations: 300
  episodes: 6
  algorithm:
    actor_hidden: [32, 32, 64, 64]
    critic_hidden: [32, 32]
    actor_steps: 20
    constraint_margin: 0.5
    constraint_horizon: 0.2
    multiplier: 2
    multiplier_gain: 5
    entropy_weight: 0
