version: 1
title: The defaults, Algorithm 1, and the paper as printed
configs: [mpe_formation, mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
variants:  # 30,000 episodes each
  defaults: {episodes: 64, iterations: 469}
  critics lead: {config: 'paper/{config}', episodes: 48, iterations: 625}
  as printed: {algorithm.name: epi_printed}
quick:
  configs: [mpe_target]
  seeds: [113, 114, 115]
  variants:  # 6,720 episodes each
    defaults: {episodes: 64, iterations: 105}
    critics lead: {config: 'paper/{config}', episodes: 48, iterations: 140}
    as printed: {algorithm.name: epi_printed, iterations: 6720}
