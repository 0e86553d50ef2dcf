# The paper's two tables. It makes one update from each episode, at constant rates.
all:
  iterations: 30000
  episodes: 1
  algorithm:
    discount: 0.99
    actor_hidden: [128, 128, 64]
    critic_hidden: [128, 128]
    activation: relu
    optimiser: adam
    actor_rate: 1.0e-4
    critic_rate: 1.0e-3
    final_rate: 1
    minibatch: 50
    actor_steps: 1
    critic_steps: 1
    residual_weight: 1
oscillator:
  iterations: 3000
  algorithm: {z_max: 2, cost_scale: 0.03333333333333333}
locomotion:
  # The paper does not say how minus a velocity becomes a cost l >= 0.
  algorithm: {z_max: 5, minibatch: 100, cost_shift: 5, cost_scale: 0.1}
