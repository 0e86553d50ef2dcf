version: 1
title: Where paper/TASK departs from Algorithm 1, each undone alone
configs: [paper/mpe_formation, paper/mpe_corridor]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
variants:
  default: {}
  no margin: {algorithm.margin: 0.001}
  safety from the start: {algorithm.safety_end: 0}
  discount 0.99: {algorithm.discount: 0.99, algorithm.constraint_discount: 0.99}
  no policy Jacobian: {algorithm.feedback: 0}
  Adam: {algorithm.optimiser: adam}
  one cost head: {algorithm.cost_heads: team}
  one critic step: {algorithm.critic_steps: 1}
quick:
  configs: [paper/mpe_corridor]
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
