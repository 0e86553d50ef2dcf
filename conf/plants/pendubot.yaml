# A swing-up of two links with one motor.
version: 3
task:
  name: pendubot.py:Pendubot
  clock: {steps: 100, low: 0.02, high: 0.04}
