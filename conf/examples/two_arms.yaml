# Two MuJoCo arms that share a workspace without touching.
version: 1
task:
  name: two_arms.py:TwoArms
