# Two rooms stay warm through two days, and store heat in a slab while it is cheap.
version: 2
task:
  name: building.py:Building
  clock: {steps: 50, low: 1800, high: 5400}
