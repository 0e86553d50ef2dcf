# The winners of conf/studies/search_eppo.yaml.
extends: policy_gradient
all:
  algorithm: {return_scale: 4, constraint_margin: 0.05, constraint_horizon: 1}
user:
  # That constraints are as many as agents does not make one each agent's own.
  algorithm: {own_constraints: false}
mpe_corridor:
  algorithm: {return_scale: 1}
