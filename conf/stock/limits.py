"""The quantities that the configs in this folder limit."""


def pendulum_speed(env, observation, info):
    return abs(observation[2])


def car_position(env, observation, info):
    return observation[0]


def lander_tilt(env, observation, info):
    return abs(observation[4])
