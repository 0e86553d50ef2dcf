# The winners of conf/studies/search_penalty.yaml.
extends: value_gradient
all:
  algorithm: {penalty_scale: 0, graded_weight: 30, constraint_margin: 0.1, horizon: 1}
oscillator:
  iterations: 200
particles:
  iterations: 200
mpe_corridor:
  algorithm: {graded_weight: 10, constraint_margin: 0.2}
locomotion:
  algorithm: {horizon: 0.2}
team:
  # EPI's batch, networks and ramp, and the better of two trials on the swarm.
  iterations: 300
  episodes: 6
  algorithm:
    dynamics: learned
    noise_end: 0.05
    actor_hidden: [32, 32, 64, 64]
    critic_hidden: [32, 32]
    dynamics_hidden: [32, 32]
    dynamics_steps: 8
    replay_iterations: 5
    minibatch: 512
    critic_steps: 4
    safety_start: 0.03
    safety_end: 0.25
    constraint_margin: 0.8
    graded_weight: 30
