# The winners of conf/studies/search_macpo.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1, trust_region: 0.01, cost_limit: 0, safety_end: 0.5}
