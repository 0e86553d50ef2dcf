# The ant walks a slanted corridor.
# Tuned settings: conf/algorithms/. To see every key: fit --config mujoco_ant --print_config
version: 1
task:
  name: mujoco_ant
  partition: 2x4  # or 2x4d, 4x2, 8x1
algorithm:
  name: epi
