# With algorithm.critics_lead, these sections go over the algorithm's own.
all:
  # The paper's: learned f and l, one-step VGI, targets from whole rollouts, and no dual step.
  algorithm:
    dynamics: learned
    cost: learned
    return_trace: 0
    constraint_trace: 0
    target_trace: 1
    price_rate: 0
    margin_rate: 0
    tail_weight: 0
    hard_share: 0
    momentum: 0
learned:
  iterations: 200
  extra_iterations: 0
  episodes: 48
  algorithm:
    # VGI carries a gradient back one interval an iteration, so the horizon must be short.
    horizon: 0.3
    actor_hidden: [64, 64]
    critic_hidden: [64, 64]
    minibatch: 384
    actor_steps: 10
    critic_steps: 16
    vgi_weight: 5
    residual_weight: 0.3
    # The actors must not run ahead of the critics.
    action_step: 0.1
    final_step: 0.2
    final_rate: 0.01
    noise_start: 0.4
    noise_end: 0.06
    safety_start: 0.1
    safety_end: 0.3
    margin: 0.18
    constraint_weight: 2
locomotion:
  algorithm:
    critic_steps: 24
    vgi_weight: 5
    residual_weight: 0.1
mujoco_ant:
  iterations: 900
  # Impacts make whole rollouts too noisy a target.
  algorithm: {target_trace: 0.8, vgi_weight: 15, hazard_weight: 0, margin: 1.3}
