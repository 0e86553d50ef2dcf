# What macpo, mappo_lag and eppo share.
all:
  iterations: 200
  algorithm: {actor_rate: 3.0e-3, actor_steps: 10, critic_steps: 10, minibatch: 512}
locomotion:
  iterations: 350
  episodes: 32
  algorithm:
    actor_hidden: [128, 128]
    critic_hidden: [128, 128]
    actor_rate: 1.5e-3
    actor_steps: 16
    critic_steps: 12
    trace: 0.9
    noise_start: 0.35
    terminal_cost: 3
mujoco_half_cheetah:
  iterations: 200
