version: 1
title: Q1. EPI beside the baselines, on the robots
configs: [paper/mujoco_half_cheetah, paper/mujoco_ant]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 16, iterations: 1875}  # the paper's 30,000 episodes
variants:
  epi: {}
  macpo: {algorithm.name: macpo}
  mappo_lag: {algorithm.name: mappo_lag}
  sac_lag: {algorithm.name: sac_lag}
  eppo: {algorithm.name: eppo}
  cbf: {algorithm.name: cbf}
quick:
  configs: [paper/mujoco_half_cheetah]
  seeds: [113]
  episodes: 100
  overrides: {iterations: 200}
