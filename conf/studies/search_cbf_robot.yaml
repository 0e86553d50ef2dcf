version: 1
title: The search behind cbf's defaults on robots
configs: [mujoco_half_cheetah]
seeds: [1, 2, 3]
episodes: 64
overrides: {algorithm.name: cbf, iterations: 80, episodes: 32, algorithm.constraint_margin: 0.3,
    algorithm.constraint_horizon: 0.14, algorithm.alpha: null, algorithm.danger_time: 0.5,
    algorithm.safe_time: 1.5}
variants:
  trial 1: {algorithm.dynamics: learned, algorithm.cost: learned, algorithm.barrier_weight: 30}
  trial 2: {algorithm.dynamics: auto, algorithm.cost: auto, algorithm.barrier_weight: 4}
quick:
  seeds: [1]
