version: 1
title: Offsets from z*, as shares of z_max
configs: [mpe_formation, mpe_line]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
grid:
  algorithm.z_offset: [-0.5, -0.2, 0, 0.2, 0.5]
quick:
  configs: [mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
