# Without a memory the load would leave a steady error, as under proportional control.
version: 3
task:
  name: hoist.py:Hoist
  clock: {steps: 60, low: 0.05, high: 0.15, endless: true}  # it must then hold the load
algorithm: {memory: true}
