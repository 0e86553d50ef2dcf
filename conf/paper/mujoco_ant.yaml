# mujoco_ant by the paper's Algorithm 1: f and l are learned, and the critics lead.
# The recipe is conf/algorithms/critics_lead.yaml.
version: 1
extra_iterations: 0  # the paper does not train on after a failed test
task:
  name: mujoco_ant
algorithm:
  name: epi
  critics_lead: true
