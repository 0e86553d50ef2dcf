# Contacts are cut no more than it takes to keep the hospitals within their beds.
version: 2
task:
  name: epidemic.py:Epidemic
  clock: {steps: 60, low: 2, high: 4}
