version: 1
title: z* against a sampled z
configs: [paper/mpe_formation, paper/mpe_line, paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
variants:  # the paper's 30,000 episodes
  epi: {episodes: 48, iterations: 625}
  eppo: {algorithm.name: eppo, episodes: 64, iterations: 469}
quick:
  configs: [paper/mpe_target]
  seeds: [113, 114, 115]
  variants:
    epi: {episodes: 48, iterations: 140}
    eppo: {algorithm.name: eppo, episodes: 64, iterations: 105}
