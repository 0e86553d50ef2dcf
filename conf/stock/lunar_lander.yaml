# Gymnasium's lander lands, and never tilts by more than 0.6 rad. It needs Box2D.
version: 3
task:
  name: environment
  env: LunarLanderContinuous-v3
  constraint: {function: limits.py:lander_tilt, limit: 0.6}
