"""Van der Pol's oscillator under a linear regulator, which breaks the limit from far starts."""

from epi_lightning import ODESystem


class VanDerPol(ODESystem):
    action_sizes = (1,)
    state_names = ("rate", "position")
    start_bounds = [(-0.1, 0.1), (0.1, 1.2)]

    def f(self, x, u):
        rate, position = x.T
        return [(1 - position**2) * rate - position + u[:, 0], rate]

    def l(self, x, u):
        return x.square().sum(-1) + u[:, 0] ** 2

    def c(self, x):
        return {"rate": -0.25 - x[:, 0]}


class Regulator:
    def step(self, obs, dt, memory=None):
        return (-2.68 * obs[..., :1] - 0.41 * obs[..., 1:]).clamp(-1, 1), memory
