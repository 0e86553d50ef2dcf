# Three predators chase a wandering prey.
# Tuned settings: conf/algorithms/. To see every key: fit --config mpe_predator_prey --print_config
version: 1
task:
  name: mpe_predator_prey
algorithm:
  name: epi
