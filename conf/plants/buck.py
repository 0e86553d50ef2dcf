"""A two-phase buck converter, with an agent on each duty cycle: A, V and s."""

import torch

from epi_lightning import ODESystem


class Buck(ODESystem):
    action_sizes = (1, 1)
    control_bounds = (0, 1)
    control_names = ("duty 1", "duty 2")
    state_names = ("current 1", "current 2", "voltage")
    start_bounds = [(0, 0.2), (0, 0.2), (0, 1)]

    def f(self, x, u):
        current, voltage = x[:, :2], x[:, 2:]
        charging = current.sum(-1, keepdim=True) - voltage / 2.5
        return torch.cat([(12 * u - voltage - 0.05 * current) / 47e-6, charging / 100e-6], -1)

    def l(self, x, u):
        one, two, voltage = x.T
        return (voltage - 5) ** 2 + 0.1 * (one - two) ** 2 + 0.5 * (u - 0.42).square().sum(-1)

    def c(self, x):
        return {"current 1": x[:, 0] - 3, "current 2": x[:, 1] - 3}
