# The winners of conf/studies/search_penalty.yaml.
extends: value_gradient
all:
  iterations: 200
  algorithm: {penalty_scale: 0, graded_weight: 10, constraint_margin: 0.2, horizon: 1}
locomotion:
  iterations: 350
  algorithm: {horizon: 0.2}
mujoco_half_cheetah:
  iterations: 200
