version: 1
title: With and without the epigraph
configs: [oscillator]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}
variants:
  epi: {}
  penalty: {algorithm.name: penalty, algorithm.graded_weight: 0, algorithm.penalty_scale: 0.3}
quick:
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
