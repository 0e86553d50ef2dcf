# Safety-Gymnasium's Ant 2x4 under 2.522 m/s in the plane, learned from the speed itself.
version: 1
task:
  name: environment
  env: Ant-v4
  agents: [[2, 3, 4, 5], [6, 7, 0, 1]]  # front legs, back legs
  constraint: {norm: [x_velocity, y_velocity], limit: 2.522}
  termination: failure  # a fall
  training_steps: 100
iterations: 400
episodes: 8
evaluation: {every: 100, episodes: 2, final_episodes: 10}
