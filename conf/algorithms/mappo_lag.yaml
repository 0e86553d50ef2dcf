# The winners of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1, constraint_horizon: 1, multiplier: 0.2,
    multiplier_gain: 1.5, safety_end: 0}
locomotion:
  # From two trials on the ant. With safety from the start it stops short of the first unsafe strip.
  algorithm: {entropy_weight: 0, safety_end: 0.6}
