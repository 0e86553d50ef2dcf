# mujoco_ant with the paper's networks, tables and equations as printed.
# The tables are in conf/algorithms/epi_printed.yaml.
version: 1
task:
  name: mujoco_ant
algorithm:
  name: epi_printed
