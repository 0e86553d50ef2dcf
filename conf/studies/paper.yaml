version: 1
title: The defaults against the paper as printed
configs: [mpe_formation, mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
variants:  # 30,000 episodes each
  defaults: {episodes: 64, iterations: 469}
  as printed: {config: 'paper/{config}'}
quick:
  configs: [mpe_target]
  seeds: [113, 114, 115]
  variants:  # 6,400 episodes each
    defaults: {episodes: 64, iterations: 100}
    as printed: {config: 'paper/{config}', iterations: 6400}
