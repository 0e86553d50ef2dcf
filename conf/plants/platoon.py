"""Each car's gap (m), speed and acceleration, then the leader's speed."""

import torch

from epi_lightning import ODESystem


class Platoon(ODESystem):
    action_sizes = (1, 1, 1)
    control_bounds = (-5, 2)
    state_names = (*(f"{it} {car}" for car in "123" for it in ("gap", "speed", "accel")), "leader")
    start_bounds = [(30, 40), (24, 27), 0, (12, 18), (24, 27), 0, (12, 18), (24, 27), 0, (14, 18)]
    sees = [(0, 1, 2, 9), (3, 4, 5, 1), (6, 7, 8, 4)]
    constraint_names = ("gap 1", "gap 2", "gap 3")

    def f(self, x, u):
        ahead, speed, acceleration = x[:, [9, 1, 4]], x[:, 1:9:3], x[:, 2:9:3]
        cars = torch.stack([ahead - speed, acceleration, (u - acceleration) / 0.4], -1)
        return torch.cat([cars.flatten(1), 0 * x[:, 9:]], -1)

    def l(self, x, u):
        return (0.02 * (x[:, 0:9:3] - 8) ** 2 + u**2).sum(-1)

    def c(self, x):
        return 6 - x[:, 0:9:3]
