version: 1
title: Q2. The critics' three losses
configs: [paper/mpe_formation, paper/mpe_line, paper/mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
variants:
  default: {}
  no target: {algorithm.target_weight: 0}
  no residual: {algorithm.residual_weight: 0}
  no VGI: {algorithm.vgi_weight: 0}
  target x20: {algorithm.target_weight: 20}
  residual x20: {algorithm.residual_weight: 6}
  VGI x20: {algorithm.vgi_weight: 100}
quick:
  configs: [paper/mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
