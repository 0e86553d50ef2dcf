# The stirred tank as it is installed: late and inexact coolant, noisy sensors and a jittery clock.
version: 2
task:
  name: reactor_installed.py:InstalledReactor
  clock: {steps: 80, low: 1, high: 4, announced: false}
  delay: [0, 1]
  actuator_gain: [0.95, 1.05]
algorithm:
  memory: true
