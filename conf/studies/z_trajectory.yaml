version: 1
title: z* through training
configs: [mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
quick:
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
