version: 1
title: z* against a sampled z
configs: [mpe_formation, mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
variants:
  epi: {}
  eppo: {algorithm.name: eppo}
quick:
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
