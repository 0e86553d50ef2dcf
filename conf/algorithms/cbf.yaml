# The winners of conf/studies/search_cbf.yaml.
extends: value_gradient
all:
  algorithm: {barrier_weight: 4, barrier_rate: 3.0e-3, constraint_margin: 0.15,
    constraint_horizon: 0.03, horizon: 1}
oscillator:
  iterations: 200
particles:
  iterations: 200
  # With later safety, a path can settle through an obstacle's centre, where no slope leads out.
  algorithm: {safety_start: 0, safety_end: 0.1}
mpe_corridor:
  algorithm: {barrier_rate: 1.0e-4, constraint_margin: 0.1, safety_start: 0.15, safety_end: 0.5}
locomotion:
  # The winner of conf/studies/search_cbf_robot.yaml.
  algorithm: {barrier_weight: 30, constraint_margin: 0.3, constraint_horizon: 0.14, horizon: 0.2,
    danger_time: 0.5, safe_time: 1.5}
