# A PettingZoo environment, from mpe2: two agents cover two landmarks and stay 0.6 apart.
version: 1
task:
  name: environment
  env: mpe2_spread.py:spread
  arguments: {N: 2, local_ratio: 0}  # with no penalty of its own for collisions
  constraint: {function: mpe2_spread.py:nearest, limit: 0.6, safe: above}
iterations: 120
episodes: 32
