"""The quantities that the double pendulum's and the walker's configs limit."""


def cart_distance(env, observation, info):
    return abs(observation[0])


def hull_lean(env, observation, info):
    return abs(observation[0])
