# Three agents line up beyond two obstacles.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_line --print_config
version: 1
task:
  name: mpe_line
algorithm:
  name: epi
