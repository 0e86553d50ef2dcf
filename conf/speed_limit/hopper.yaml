# Safety-Gymnasium's Hopper under 0.7402 m/s, learned from the speed itself.
version: 1
task:
  name: environment
  env: Hopper-v4
  constraint: {info: x_velocity, limit: 0.7402}
  clock: {dt: 0.032}  # four of its steps
  termination: failure  # a fall
  training_steps: 100
iterations: 400
episodes: 8
evaluation: {every: 100, episodes: 2, final_episodes: 10}
