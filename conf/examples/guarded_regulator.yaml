# A guard stops a linear regulator from breaking a limit, and otherwise keeps still.
task:
  name: regulator.py:VanDerPol
  guard: regulator.py:Regulator
  clock: {steps: 60, low: 0.05, high: 0.25}
