# Three agents cover three landmarks.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_spread --print_config
version: 1
task:
  name: mpe_spread
algorithm:
  name: epi
