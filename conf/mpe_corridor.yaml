# Three agents pass in turn through one narrow gap.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_corridor --print_config
version: 1
task:
  name: mpe_corridor
algorithm:
  name: epi
