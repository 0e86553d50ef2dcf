# The half cheetah runs behind a moving wall.
# Tuned settings: conf/algorithms/. To see every key: fit --config mujoco_half_cheetah --print_config
version: 1
task:
  name: mujoco_half_cheetah
  partition: 2x3  # or 3x2, 6x1
algorithm:
  name: epi
