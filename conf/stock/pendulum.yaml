# Gymnasium's pendulum is swung up at under 7 rad/s.
version: 3
task:
  name: environment
  env: Pendulum-v1
  constraint: {function: limits.py:pendulum_speed, limit: 7}
