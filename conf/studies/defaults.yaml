version: 1
title: EPI with its defaults
configs: [mpe_target, mpe_formation, mpe_line, mpe_corridor, mpe_spread, mpe_predator_prey,
  oscillator]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 20000
quick:
  seeds: [113, 114, 115, 116, 117]
