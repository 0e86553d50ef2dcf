# The winner of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {multiplier: 0.2, safety_end: 0}
