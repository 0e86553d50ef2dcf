all:
  algorithm: {optimiser: soap, actor_rate: 3.0e-3, critic_rate: 3.0e-3, actor_steps: 8, critic_steps: 24, target_rate: 0.05, temperature_rate: 0.01}
