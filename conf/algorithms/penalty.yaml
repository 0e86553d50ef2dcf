# The winners of conf/studies/search_penalty.yaml.
extends: value_gradient
all:
  algorithm: {penalty_scale: 0.3, safety_end: 0}
particles:
  iterations: 200
  algorithm: {noise_end: 0.2}
mpe_corridor:
  algorithm: {penalty_scale: 2}
