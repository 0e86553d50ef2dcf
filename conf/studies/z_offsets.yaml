version: 1
title: Q4. Offsets from z*, as shares of z_max
configs: [paper/mpe_formation, paper/mpe_line]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
grid:
  algorithm.z_offset: [-0.5, -0.2, 0, 0.2, 0.5]
quick:
  configs: [paper/mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
