version: 1
title: The critics' three losses
configs: [mpe_formation, mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
variants:
  default: {}
  no target: {algorithm.target_weight: 0}
  no residual: {algorithm.residual_weight: 0}
  no VGI: {algorithm.vgi_weight: 0}
  target x20: {algorithm.target_weight: 20}
  residual x20: {algorithm.residual_weight: 2}
  VGI x20: {algorithm.vgi_weight: 20}
quick:
  configs: [mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
