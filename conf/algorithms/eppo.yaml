# The winner of conf/studies/search_eppo.yaml.
extends: policy_gradient
all:
  algorithm: {return_scale: 4}
