# A zoom climb to a new height, at the edge of a stall.
version: 3
task:
  name: climb.py:Climb
  clock: {steps: 80, low: 0.2, high: 0.5}
