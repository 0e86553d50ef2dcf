# Two masses on springs settle without changing order.
# Tuned settings: conf/algorithms/. To see every key: fit --config oscillator --print_config
version: 1
task:
  name: oscillator
algorithm:
  name: epi
