# One recipe for every smooth system, and a second for robots with contacts.
extends: value_gradient
all:
  iterations: 200
  algorithm: {horizon: 1}
locomotion:
  iterations: 350
  algorithm:
    horizon: 0.2
    constraint_trace: 0.6
    margin: 0.2
    max_margin: 1.5
    violation_target: 0.03
    margin_rate: 0.02
