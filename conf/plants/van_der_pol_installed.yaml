# The oscillator as it is installed: a late and inexact control, noisy sensors and a jittery clock.
version: 2
task:
  name: van_der_pol_installed.py:InstalledVanDerPol
  clock: {steps: 60, low: 0.05, high: 0.25, announced: false}
  delay: [0, 0.05]
  actuator_gain: [0.95, 1.05]
algorithm:
  memory: true
