"""A small plant with every kind of control, and controllers for it."""

import numpy as np
import torch

from epi_lightning import ODESystem

CLOCK = {"steps": 12, "low": 0.1, "high": 0.3}


class Cart(ODESystem):
    action_sizes, control_bounds = (1,), (-2, 4)
    state_names, start_bounds = ("position", "speed"), [(-1, 0), (0, 0.5)]

    def f(self, x, u):
        return [x[:, 1], u[:, 0] - x[:, 1]]

    def l(self, x, u):
        return x[:, 0] ** 2 + 0.01 * u[:, 0] ** 2

    def c(self, x):
        return {"wall": x[:, 0] - 0.2}


class Crane(Cart):
    """Two agents of unequal sizes, with bounds on two rates and levels on a third control."""

    action_sizes, control_bounds = (2, 1), [(-2, 4), (0.1, 0.7), None]
    control_levels, control_rate_bounds = {2: (0, 0.3, 1)}, [20, (-1, 3), None]

    def f(self, x, u):
        return [x[:, 1], u[:, 0] - u[:, 1] * x[:, 1] - u[:, 2]]

    def c(self, x):
        return {"wall": x[:, 0] - 0.2, "speed": x[:, 1] - 2}


class PI:
    def __init__(self, gain=3.0):
        self.gain = gain

    def step(self, obs, dt, memory=None):
        error = -obs[:, 0, 0]
        integral = error * dt + (0 if memory is None else memory)
        return (self.gain * error + 0.5 * integral).clamp(-2, 4), integral


class OneByOne:
    def step(self, obs, dt, memory=None):
        return np.array([self.solve(it) for it in obs[:, 0].numpy()]), memory

    def solve(self, x):
        return -0.5 * x[0] - x[1]


class Three:
    def step(self, obs, dt, memory=None):
        push = (-3 * obs[:, 0, :1]).clamp(-2, 4)
        return torch.cat([push, torch.full_like(push, 0.4), 0 * push], 1), memory
