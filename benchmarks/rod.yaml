version: 2
task:
  name: rod.py:Rod
  clock: {steps: 60, low: 0.2, high: 0.6}
