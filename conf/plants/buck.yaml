# A two-phase buck converter starts up under a current limit.
version: 2
task:
  name: buck.py:Buck
  clock: {steps: 60, low: 4.0e-6, high: 12.0e-6}
