# From the repository's root: python -m epi_lightning sweep benchmarks/reverted_falls.yaml
version: 1
title: The price of a fall
configs: [mujoco_ant]
seeds: [113, 114, 115]
overrides:
  iterations: 120
  episodes: 32
  # A class named by its file gets no tuned settings, so these repeat those of conf/algorithms/.
  algorithm:
    safety_start: 0.0
    safety_end: 0.3
    terminal_cost: 15.0
    actor_hidden: [128, 128]
    critic_hidden: [128, 128]
    actor_rate: 0.005
    critic_rate: 0.004
    final_rate: 0.05
    minibatch: 512
    actor_steps: 16
    critic_steps: 12
    cost_heads: team
    dynamics_hidden: [128, 128]
    model_rate: 0.006
    dynamics_steps: 32
    cost_steps: 5
    replay_iterations: 10
    noise_end: 0.25
    vgi_weight: 10.0
    return_trace: 0.6
    action_step: 0.5
    constraint_trace: 0.6
    margin: 1.0
    max_margin: 1.5
variants:
  default: {}
  free falls: {algorithm.name: 'benchmarks/reverted.py:FreeFalls'}
  full surcharge: {algorithm.name: 'benchmarks/reverted.py:FullSurcharge'}
