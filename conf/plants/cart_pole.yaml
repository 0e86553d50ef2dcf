# A pole is swung up on a short track.
version: 2
task:
  name: cart_pole.py:CartPole
  clock: {steps: 100, low: 0.02, high: 0.08}
