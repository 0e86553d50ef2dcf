extends: value_gradient
oscillator:
  # Rest lies 0.02 from the constraint, so the margin must be narrower than that.
  algorithm: {margin: 0.03}
locomotion:
  algorithm: {constraint_trace: 0.6, margin: 1.0, max_margin: 1.5}
mujoco_half_cheetah:
  # The wall binds all the time, and every metre of margin is a metre of distance lost.
  algorithm: {margin: 0.18, constraint_weight: 6}
