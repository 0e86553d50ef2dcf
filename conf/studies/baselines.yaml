version: 1
title: EPI beside the baselines
configs: [mpe_target, mpe_formation, mpe_line, mpe_corridor, mpe_spread, mpe_predator_prey, oscillator,
  mujoco_half_cheetah, mujoco_ant]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 64, iterations: 469}  # the paper's 30,000 episodes
variants:
  epi: {algorithm.name: epi}
  macpo: {algorithm.name: macpo}
  mappo_lag: {algorithm.name: mappo_lag}
  sac_lag: {algorithm.name: sac_lag}
  eppo: {algorithm.name: eppo}
  cbf: {algorithm.name: cbf}
  penalty: {algorithm.name: penalty}
quick:
  configs: [mpe_target, mpe_formation, mpe_line, mpe_corridor, mpe_spread, mpe_predator_prey, oscillator]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
