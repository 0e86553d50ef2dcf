# oscillator with the paper's networks, tables and equations as printed.
# The tables are in conf/algorithms/epi_printed.yaml.
version: 1
task:
  name: oscillator
algorithm:
  name: epi_printed
