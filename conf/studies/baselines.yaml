version: 1
title: Q1. EPI beside the baselines, on the particles
configs: [paper/mpe_target, paper/mpe_formation, paper/mpe_line, paper/mpe_corridor, paper/mpe_spread,
  paper/mpe_predator_prey]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
# Equal steps: the paper's 30,000 episodes. None is given f or l.
variants:
  epi: {episodes: 48, iterations: 625}
  macpo: {algorithm.name: macpo, episodes: 64, iterations: 469}
  mappo_lag: {algorithm.name: mappo_lag, episodes: 64, iterations: 469}
  sac_lag: {algorithm.name: sac_lag, episodes: 16, iterations: 1876}
  eppo: {algorithm.name: eppo, episodes: 64, iterations: 469}
  cbf: {algorithm.name: cbf, episodes: 64, iterations: 469,
    algorithm.dynamics: learned, algorithm.cost: learned}
quick:
  configs: [paper/mpe_formation, paper/mpe_corridor]
  seeds: [113, 114, 115]
  variants:  # 6,720 episodes
    epi: {episodes: 48, iterations: 140}
    macpo: {algorithm.name: macpo, episodes: 64, iterations: 105}
    mappo_lag: {algorithm.name: mappo_lag, episodes: 64, iterations: 105}
    sac_lag: {algorithm.name: sac_lag, episodes: 16, iterations: 420}
    eppo: {algorithm.name: eppo, episodes: 64, iterations: 105}
    cbf: {algorithm.name: cbf, episodes: 64, iterations: 105,
      algorithm.dynamics: learned, algorithm.cost: learned}
