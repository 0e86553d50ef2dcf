# The set point makes the plant endless. The memory makes up for the hidden kinetics.
version: 4
task:
  name: set_point.py:Reactor
  clock: {dt: 18, duration: 1080}
algorithm: {memory: true}
