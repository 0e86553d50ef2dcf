# An ODE of your own: two pendulums that must not touch.
version: 1
task:
  name: pendulums.py:Pendulums
