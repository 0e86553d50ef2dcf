# From the repository's root: python -m epi_lightning sweep benchmarks/reverted_falls.yaml
version: 1
title: The price of a fall
configs: [mujoco_ant]
seeds: [113, 114, 115]
overrides:
  iterations: 120
  episodes: 32
variants:
  default: {}
  free falls: {algorithm.name: 'benchmarks/reverted.py:FreeFalls'}
  full surcharge: {algorithm.name: 'benchmarks/reverted.py:FullSurcharge'}
