# The winners of conf/studies/search_mappo_lag.yaml.
extends: policy_gradient
all:
  algorithm: {multiplier: 0.2, safety_end: 0}
mpe_corridor:
  algorithm: {actor_rate: 1.0e-2, multiplier: 0.78, safety_end: 0.5}
