# Sixteen like agents learn to cross a crowd. The policy then runs any number: task.agents=1024
# Tuned settings: conf/algorithms/. To see every key: fit --config swarm --print_config
version: 2
task:
  name: swarm
algorithm:
  name: epi
