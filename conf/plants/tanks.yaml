# Two pumps fill the lower two of four tanks, and the upper two must not spill.
version: 2
task:
  name: tanks.py:Tanks
  clock: {steps: 60, low: 4, high: 12}
