# Four wheeled robots swap corners without touching.
version: 2
task:
  name: unicycles.py:Unicycles
  clock: {steps: 60, low: 0.05, high: 0.15}
