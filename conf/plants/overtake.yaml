# A car passes a slow lorry. The road leaves room on one side only.
version: 3
task:
  name: overtake.py:Overtake
  clock: {steps: 60, low: 0.05, high: 0.2}
