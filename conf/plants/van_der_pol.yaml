# The Van der Pol oscillator comes to rest without its rate falling below -0.25.
version: 2
task:
  name: van_der_pol.py:VanDerPol
  clock: {steps: 60, low: 0.05, high: 0.25}
