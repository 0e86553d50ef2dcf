"""Two pendulums, hung close together, must come to rest without their bobs touching."""

import torch

from epi_lightning import ODESystem


class Pendulums(ODESystem):
    action_sizes = (1, 1)
    state_names = ("angle 1", "angle 2", "rate 1", "rate 2")
    control_names = ("torque 1", "torque 2")
    constraint_names = ("bobs touch",)

    def __init__(self, spacing=0.3, bob_radius=0.1, cost_scale=500.0):
        self.spacing, self.bob_radius, self.cost_scale = spacing, bob_radius, cost_scale

    def start(self, n, generator):
        apart = torch.tensor([-1.0, 1.0]) * (0.4 + 0.4 * torch.rand(n, 2, generator=generator))
        return torch.cat([apart, torch.zeros(n, 2)], -1)

    def f(self, x, u):
        angle, rate = x[:, :2], x[:, 2:]
        return torch.cat([rate, -9.81 * angle.sin() - 0.1 * rate + 5.0 * u], -1)

    def l(self, x, u):
        return self.cost_scale * (x[:, :2].square() + 0.4 * u.square()).sum(-1)

    def c(self, x):
        across = self.spacing + x[:, 1].sin() - x[:, 0].sin()
        return 2 * self.bob_radius - across
