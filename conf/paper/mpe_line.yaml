# mpe_line with the paper's networks, tables and equations as printed.
# The tables are in conf/algorithms/epi_printed.yaml.
version: 1
task:
  name: mpe_line
algorithm:
  name: epi_printed
