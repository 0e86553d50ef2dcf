# The winners of conf/studies/search_macpo.yaml.
extends: policy_gradient
all:
  algorithm: {graded: true, constraint_margin: 0.1, trust_region: 0.01, cost_limit: 0, safety_end: 0.5}
team:
  # EPI's batch and networks. Nothing was tuned.
  iterations: 300
  episodes: 6
  algorithm: {actor_hidden: [32, 32, 64, 64], critic_hidden: [32, 32]}
