"""A pendulum that is too heavy to lift at once, and of which only the angle is measured."""

import math

import torch

from epi_lightning import ODESystem


class BlindPendulum(ODESystem):
    action_sizes = (1,)
    control_bounds = (-2, 2)  # N m, against a weight of 5 N m
    state_names = ("angle", "speed")  # from upright
    start_bounds = ((math.pi - 0.5, math.pi + 0.5), (-0.5, 0.5))

    def f(self, x, u):
        angle, speed = x.T
        return [speed, 15 * angle.sin() + 3 * u[:, 0]]

    def l(self, x, u):
        angle, speed = x.T
        return 1 - angle.cos() + 0.01 * speed**2 + 0.01 * u[:, 0] ** 2

    def c(self, x):
        return {"speed": x[:, 1].abs() - 9}

    def observe(self, x):
        return [torch.stack([x[:, 0].sin(), x[:, 0].cos()], -1)]
