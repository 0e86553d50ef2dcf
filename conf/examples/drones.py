"""Drones that cross a cube to their goals, against drag, and never come within 0.2 m."""

import torch

import epi_lightning as epi


class Drone(epi.TeamSystem):
    """x is the position, the velocity, and the way that is left to the goal."""

    dimensions = 3
    sensing_radius = 0.7
    control_bounds = ((-6, 6), (-6, 6), (4, 16))  # thrust, m/s²

    def start(self, n, side, generator):
        position, goal = side * torch.rand(2, n, 3, generator=generator)
        return [position, torch.zeros(n, 3), goal - position]

    def f(self, x, u):
        v = x[:, 3:6]
        drag = (2 + 6 * v.norm(dim=1, keepdim=True)) * v
        return [v, u - drag - x.new_tensor([0, 0, 9.81]), -v]

    def l(self, x, u):
        return x[:, 6:].norm(dim=1)

    def c(self, x, y):
        return 0.2 - (y[:, :3] - x[:, :3]).norm(dim=1)

    def observe(self, x):  # a far goal is seen as a near one, so that any arena looks familiar
        return [x[:, 3:6], x[:, 6:] / (2 * x[:, 6:].norm(dim=1, keepdim=True)).clamp(min=1)]

    def apart(self, x, y):  # both the starts and the goals
        offset = y[:, :3] - x[:, :3]
        return torch.minimum(offset.norm(dim=1), (offset + y[:, 6:] - x[:, 6:]).norm(dim=1)) > 0.35

    def reached(self, x):
        return x[:, 6:].norm(dim=1) < 0.1
