# Gymnasium's walker crosses its field, and never leans by more than 0.8 rad. It needs Box2D.
version: 4
task:
  name: environment
  env: BipedalWalker-v3
  constraint: {function: balance.py:hull_lean, limit: 0.8}
