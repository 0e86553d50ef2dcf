# Two agents cross paths to their goals, past an obstacle.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_target --print_config
version: 1
task:
  name: mpe_target
algorithm:
  name: epi
