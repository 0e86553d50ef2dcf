# Gymnasium's mountain car reaches its flag, and keeps off the wall behind it.
version: 3
task:
  name: environment
  env: MountainCarContinuous-v0
  constraint: {function: limits.py:car_position, limit: -1.1, safe: above}
