# What epi, cbf and penalty share, by family of tasks, over the defaults in docs/config.md.
user:
  # An agent's own observation need not explain the team's cost, and f may be far from linear.
  algorithm: {cost_heads: team, dynamics_steps: 8}
locomotion:
  iterations: 600
  episodes: 16
  algorithm:
    minibatch: 512
    actor_hidden: [128, 128]
    critic_hidden: [128, 128]
    dynamics_hidden: [128, 128]
    cost_heads: team
    actor_rate: 5.0e-3
    critic_rate: 4.0e-3
    model_rate: 6.0e-3
    final_rate: 0.05
    actor_steps: 8
    critic_steps: 6
    dynamics_steps: 14
    cost_steps: 3
    replay_iterations: 20
    noise_start: 0.3
    noise_end: 0.05
    action_step: 0.2
    final_step: 0.4
    action_decay: 0.1
    vgi_weight: 50
    terminal_cost: 3
    fence_weight: 0.7
    safety_start: 0
    safety_end: 0.3
mujoco_ant:
  # Nothing in its cost holds its strong motors back, and a bounding gait trips.
  algorithm:
    effort_weight: 4
    hazard_weight: 17
    replay_iterations: 40
    # Noise shows it how to recover from a stumble.
    noise_end: 0.18
    action_decay: 0.03
    actor_rate: 7.0e-3
    final_step: 1
    # The critic sees the impacts that the model smooths away, so the actors lean on it.
    return_trace: 0.3
    target_trace: 0.8
    vgi_weight: 15
    residual_weight: 0
    critic_steps: 8
    terminal_cost: 0.5
    fence_weight: 0
