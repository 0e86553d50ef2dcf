# The winners of conf/studies/search_eppo.yaml.
extends: policy_gradient
all:
  algorithm: {return_scale: 4}
mpe_corridor:
  algorithm: {return_scale: 1}
