# Three agents form a triangle round an obstacle.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_formation --print_config
version: 1
task:
  name: mpe_formation
algorithm:
  name: epi
