# A planar quadrotor flies over a post and keeps off the floor.
version: 2
task:
  name: quadrotor.py:Quadrotor
  clock: {steps: 80, low: 0.02, high: 0.08}
