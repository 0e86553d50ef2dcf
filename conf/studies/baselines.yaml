version: 1
title: EPI beside the baselines
configs: [mpe_target, mpe_formation, mpe_line, mpe_corridor, mpe_spread, mpe_predator_prey, oscillator,
  mujoco_half_cheetah, mujoco_ant]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
# Equal steps: the paper's 30,000 episodes. benchmarks/baselines.py also compares at equal CPU time.
variants:
  epi: {algorithm.name: epi, episodes: 64, iterations: 469}
  epi_learned: {algorithm.dynamics: learned, algorithm.cost: learned, episodes: 64, iterations: 469}
  macpo: {algorithm.name: macpo, episodes: 64, iterations: 469}
  mappo_lag: {algorithm.name: mappo_lag, episodes: 64, iterations: 469}
  sac_lag: {algorithm.name: sac_lag, episodes: 16, iterations: 1876}  # its own updates a step
  eppo: {algorithm.name: eppo, episodes: 64, iterations: 469}
  cbf: {algorithm.name: cbf, episodes: 64, iterations: 469}
  penalty: {algorithm.name: penalty, episodes: 64, iterations: 469}
quick:
  configs: [mpe_target, mpe_formation, mpe_line, mpe_corridor, mpe_spread, mpe_predator_prey, oscillator]
  seeds: [113, 114, 115]
  variants:  # 6,400 episodes
    epi: {algorithm.name: epi, episodes: 64, iterations: 100}
    epi_learned: {algorithm.dynamics: learned, algorithm.cost: learned, episodes: 64, iterations: 100}
    macpo: {algorithm.name: macpo, episodes: 64, iterations: 100}
    mappo_lag: {algorithm.name: mappo_lag, episodes: 64, iterations: 100}
    sac_lag: {algorithm.name: sac_lag, episodes: 16, iterations: 400}
    eppo: {algorithm.name: eppo, episodes: 64, iterations: 100}
    cbf: {algorithm.name: cbf, episodes: 64, iterations: 100}
    penalty: {algorithm.name: penalty, episodes: 64, iterations: 100}
