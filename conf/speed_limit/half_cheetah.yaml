# Safety-Gymnasium's HalfCheetah 2x3 under 3.227 m/s, learned from the speed itself.
version: 1
task:
  name: environment
  env: HalfCheetah-v4
  agents: [[0, 1, 2], [3, 4, 5]]
  constraint: {info: x_velocity, limit: 3.227}
  training_steps: 100
iterations: 400
episodes: 8
evaluation: {every: 100, episodes: 2, final_episodes: 10}
