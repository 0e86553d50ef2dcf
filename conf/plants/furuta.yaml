# A swing-up of a rotary pendulum, with too little voltage to do it in one stroke.
version: 3
task:
  name: furuta.py:Furuta
  clock: {steps: 100, low: 0.015, high: 0.035}
