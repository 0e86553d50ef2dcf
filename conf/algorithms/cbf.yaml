# The winners of conf/studies/search_cbf.yaml.
extends: value_gradient
all:
  algorithm: {barrier_weight: 4, alpha: 5, barrier_rate: 3.0e-3,
    dynamics: learned, cost: learned, final_step: 1}
oscillator:
  iterations: 200
  algorithm: {noise_end: 0.01}
particles:
  iterations: 200
mpe_corridor:
  algorithm: {barrier_rate: 1.0e-4}
