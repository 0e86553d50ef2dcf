# A PI controller is in service on the installed tanks. A guard keeps the upper two from spilling.
task:
  name: ../plants/tanks_installed.py:InstalledTanks
  guard: pid.py:PID
  clock: {steps: 60, low: 4, high: 12, announced: false}
  delay: [0, 4]
  actuator_gain: [0.95, 1.05]
algorithm:
  memory: true
