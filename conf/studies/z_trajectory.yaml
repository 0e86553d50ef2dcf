version: 1
title: z* through training
configs: [paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
quick:
  seeds: [113]
  overrides: {iterations: 140}
