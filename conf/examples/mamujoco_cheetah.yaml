# A PettingZoo environment, from gymnasium-robotics: MaMuJoCo's cheetah under 1.5 m/s.
version: 1
task:
  name: environment
  env: gymnasium_robotics:mamujoco_v1.parallel_env
  arguments: {scenario: HalfCheetah, agent_conf: 2x3}
  constraint: {info: x_velocity, limit: 1.5}
  clock: {duration: 5}
iterations: 70
episodes: 16
evaluation: {episodes: 8}
