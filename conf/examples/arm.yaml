# A MuJoCo model of your own: an arm that reaches round a post.
version: 1
task:
  name: arm.py:Arm
