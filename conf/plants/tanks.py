"""Johansson's (2000) four tanks, in their non-minimum-phase setting: cm, V and s."""

import torch

from epi_lightning import ODESystem

OUTLETS = torch.tensor([0.071, 0.057, 0.071, 0.057], dtype=torch.float64)  # cm²


class Tanks(ODESystem):
    action_sizes = (1, 1)
    control_bounds = (0, 10)
    control_names = ("pump 1", "pump 2")
    state_names = ("level 1", "level 2", "level 3", "level 4")
    start_bounds = [(3, 7), (3, 7), (1, 3), (1, 3)]

    def f(self, x, u):
        out = (OUTLETS * (2 * 981 * (x**2 + 1e-4).sqrt()).sqrt() * (10 * x).tanh()).T
        one, two = 3.14 * u[:, 0], 3.29 * u[:, 1]
        return [
            (out[2] - out[0] + 0.43 * one) / 28,
            (out[3] - out[1] + 0.34 * two) / 32,
            (0.66 * two - out[2]) / 28,
            (0.57 * one - out[3]) / 32,
        ]

    def l(self, x, u):
        return (x[:, 0] - 12.6) ** 2 + (x[:, 1] - 13) ** 2 + 0.1 * (u - 3.15).square().sum(-1)

    def c(self, x):
        return {"tank 3 spills": x[:, 2] - 7, "tank 4 spills": x[:, 3] - 7}
