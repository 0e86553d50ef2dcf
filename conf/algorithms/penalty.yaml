# The winners of conf/studies/search_penalty.yaml.
extends: value_gradient
all:
  algorithm: {penalty_scale: 0.3, safety_end: 0, dynamics: learned, cost: learned, final_step: 1}
oscillator:
  iterations: 200
  algorithm: {noise_end: 0.01}
particles:
  iterations: 200
  algorithm: {noise_end: 0.2}
mpe_corridor:
  algorithm: {penalty_scale: 2}
