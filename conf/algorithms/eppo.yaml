all:
  algorithm: {optimiser: soap, actor_rate: 3.0e-3, critic_rate: 5.0e-3, actor_steps: 10, critic_steps: 10, minibatch: 512}
