# A car at the limit of its tyres on a winding road.
version: 3
task:
  name: racer.py:Racer
  clock: {steps: 100, low: 0.06, high: 0.14}
