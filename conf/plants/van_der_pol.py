"""The constrained oscillator of optimal-control textbooks."""

from epi_lightning import ODESystem


class VanDerPol(ODESystem):
    action_sizes = (1,)
    state_names = ("rate", "position")
    start_bounds = [(-0.1, 0.1), (0.8, 1.2)]

    def f(self, x, u):
        rate, position = x.T
        return [(1 - position**2) * rate - position + u[:, 0], rate]

    def l(self, x, u):
        return x.square().sum(-1) + u[:, 0] ** 2

    def c(self, x):
        return {"rate": -0.25 - x[:, 0]}
