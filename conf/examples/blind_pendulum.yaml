# The actor must find the speed from its memory of the angle, to swing up and then to balance.
version: 3
task:
  name: blind_pendulum.py:BlindPendulum
  clock: {steps: 100, low: 0.03, high: 0.07}
algorithm:
  memory: true
  # The scout cannot plan for a policy with a memory, so wider exploration must find the swing.
  noise_start: 0.6
  horizon: 0.5
  return_trace: 0.9
