# Three cars close on a slower leader, and each sees only the car ahead.
version: 2
task:
  name: platoon.py:Platoon
  clock: {steps: 60, low: 0.1, high: 0.4}
