# The winners of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {multiplier: 0.2, safety_end: 0}
locomotion:
  # From two trials on the ant. With safety from the start it stops short of the first unsafe strip.
  algorithm: {entropy_weight: 0, safety_end: 0.6}
