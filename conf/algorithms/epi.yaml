# A system gets `all`, and then each further section that describes it.
extends: value_gradient
all:
  iterations: 200
  episodes: 80
  # The last steps must move c by less than its margin.
  algorithm: {horizon: 1, final_step: 0.01, final_rate: 0.01}
equations:
  iterations: 240
  extra_iterations: 1080
  episodes: 96
  algorithm:
    horizon: 3
    final_step: 0.003
    margin: 0.015
    actor_hidden: [32, 32]
    critic_hidden: [32, 32]
    minibatch: 512
    actor_steps: 8
    momentum: 0.8
    violation_target: 0.002
    # Without safety, paths soon settle through an obstacle's centre, where no slope leads out.
    safety_start: 0.02
    safety_end: 0.35
learned:
  iterations: 300
  extra_iterations: 1050
  episodes: 64
  algorithm:
    # Safety waits for the models, and for episodes that no longer run away.
    safety_start: 0.15
    safety_end: 0.4
    violation_target: 0.002
rewards:
  # Each step of an environment is dear, and small batches learn about as much as large ones.
  iterations: 320
  episodes: 32
  algorithm:
    # No costate sees a crash or a bonus, so the critic must learn them from its values.
    critic_hidden: [128, 128]
    vgi_weight: 0.05
    target_trace: 0.97
    critic_steps: 20
    dynamics_steps: 16
    # The actors must not run ahead of it.
    action_step: 0.15
    final_step: 0.2
    action_decay: 0.03
    # Actions often have dead zones, which only noise gives a slope.
    noise_start: 0.4
    noise_end: 0.12
    final_rate: 0.03
    safety_start: 0.03
    safety_end: 0.3
locomotion:
  iterations: 600
  episodes: 16
  algorithm:
    horizon: 0.2
    final_step: 0.4
    final_rate: 0.05
    switch_width: 0.2
    margin: 0.2
    max_margin: 1.5
    margin_rate: 0.02
    violation_target: 0.03
    # A gait that breaks the limit is often lost as safety comes in. Steps must still be bold then.
    safety_end: 0.1
    # Contacts scatter an episode that is run again, so it is no longer the hard one.
    hard_share: 0
mujoco_half_cheetah:
  iterations: 250
  algorithm: {margin: 0.4}
mujoco_ant:
  iterations: 750
  # Its corridor is wide, so a wide margin costs no distance.
  algorithm: {margin: 1, horizon: 0.3, final_step: 1}
team:
  # Every agent of an episode is a row of the batch, so a few episodes are many.
  iterations: 300
  episodes: 6
  algorithm:
    dynamics: learned
    noise_end: 0.05
    scout: false
    actor_hidden: [32, 32, 64, 64]
    critic_hidden: [32, 32]
    dynamics_hidden: [32, 32]
    dynamics_steps: 8
    replay_iterations: 5
    minibatch: 512
    critic_steps: 4
    safety_start: 0.03
    safety_end: 0.25
    # A crowd always presses on the margin. A price that rose with that would stop everybody.
    price_rate: 0
    # An evaluation meets hundreds of times as many neighbours as a training episode does.
    margin: 0.5
    violation_target: 0.002
    horizon: 1
    hard_share: 0.375
    constraint_weight: 2
    tail_weight: 5
    action_step: 0.3
    final_step: 0.05
    final_rate: 0.03
guard:
  # These train a guard's fallback, which keeps well clear of every limit, whatever that costs.
  iterations: 200
  extra_iterations: 300
  algorithm:
    margin: 2
    max_margin: 2
    margin_rate: 0
    constraint_weight: 5
    price_rate: 0
    hard_share: 0
    scout: false
    safety_start: 0
    safety_end: 0.15
