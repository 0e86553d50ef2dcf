# The winners of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1, constraint_horizon: 1, multiplier: 0.2,
    multiplier_gain: 1.5, safety_end: 0}
locomotion:
  # From two trials on the ant. With safety from the start it stops short of the first unsafe strip.
  algorithm: {entropy_weight: 0, safety_end: 0.6}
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
