# mujoco_half_cheetah with the paper's networks, tables and equations as printed.
# The tables are in conf/algorithms/epi_printed.yaml.
version: 1
task:
  name: mujoco_half_cheetah
algorithm:
  name: epi_printed
