"""Each robot's x, y (m), heading and speed. Its controls are a push and a rate of turn."""

from math import pi

import torch

from epi_lightning import ODESystem

CORNERS = [(-1.5, 0, 0), (1.5, 0, pi), (0, -1.5, pi / 2), (0, 1.5, -pi / 2)]
GOALS = -torch.tensor(CORNERS)[:, :2]
ONE, OTHER = torch.tril_indices(4, 4, -1)


class Unicycles(ODESystem):
    action_sizes = (2,) * 4
    control_bounds = [(-1, 1), (-2, 2)] * 4
    start_bounds = [
        bounds
        for x, y, heading in CORNERS
        for bounds in ((x - 0.2, x + 0.2), (y - 0.2, y + 0.2), (heading - 0.3, heading + 0.3), 0)
    ]

    def f(self, x, u):
        heading, speed, push, turn = x[:, 2::4], x[:, 3::4], u[:, ::2], u[:, 1::2]
        rates = speed * heading.cos(), speed * heading.sin(), turn, push - 0.5 * speed
        return torch.stack(rates, -1).flatten(1)

    def l(self, x, u):
        miss = x.reshape(-1, 4, 4)[..., :2] - GOALS
        return miss.square().sum((1, 2)) + 0.1 * u.square().sum(-1)

    def c(self, x):
        across, along = (x[:, 4 * ONE + axis] - x[:, 4 * OTHER + axis] for axis in (0, 1))
        return 0.4 - (across**2 + along**2 + 1e-9).sqrt()
