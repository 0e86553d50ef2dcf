# A cell charges fast, under limits on its temperature and on lithium plating.
version: 2
task:
  name: battery.py:Battery
  clock: {steps: 60, low: 20, high: 60}
