# A stirred tank is taken to its unstable point without running away.
version: 2
task:
  name: reactor.py:Reactor
  clock: {steps: 80, low: 1, high: 4}
