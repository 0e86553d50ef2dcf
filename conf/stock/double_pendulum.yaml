# Gymnasium's double pendulum is balanced, with its cart within 0.8 m of the middle.
version: 4
task:
  name: environment
  env: InvertedDoublePendulum-v5
  constraint: {function: balance.py:cart_distance, limit: 0.8}
