# A slow manoeuvre round a space station.
version: 3
task:
  name: docking.py:Docking
  clock: {steps: 80, low: 15, high: 35}
