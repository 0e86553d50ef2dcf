# The winner of conf/studies/search_penalty.yaml.
extends: value_gradient
particles:
  iterations: 200
