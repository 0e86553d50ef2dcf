"""Systems whose risk is known in closed form, whatever the policy does."""

import numpy as np
import torch
from scipy.special import ndtri

from epi_lightning import ODESystem


class Still(ODESystem):
    """Nothing moves, and a start above 1 - risk violates."""

    action_sizes = (1,)

    def __init__(self, risk=0.0):
        self.risk = risk

    def start(self, n, generator):
        return torch.rand(n, 3, generator=generator)

    def f(self, x, u):
        return 0 * x

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - (1 - self.risk)


class Needle(Still):
    """A ball well inside the box of starts, beside a constraint that is near but never broken."""

    centre = torch.tensor([0.3, 0.6, 0.45])

    def c(self, x):
        radius = (self.risk * 3 / (4 * np.pi)) ** (1 / 3)
        return torch.stack(
            [-1e-9 - x[:, 0] ** 4, 1e3 * (radius - (x - self.centre).norm(dim=-1))], 1
        )


class Cliff(Still):
    """A corner of the box, with no slope that leads to it."""

    def c(self, x):
        return (x > 1 - self.risk ** (1 / 3)).all(-1).float() - 0.5 + 0 * x[:, 0]


class Ring(Still):
    """Starts by rejection, in a ring. Its hole violates deeply, but cannot be drawn."""

    def start(self, n, generator):
        kept = torch.empty(0, 3)
        while len(kept) < n:
            tried = 2 * torch.rand(4 * n, 3, generator=generator) - 1
            kept = torch.cat([kept, tried[tried[:, :2].norm(dim=-1) > 0.5]])
        return kept[:n]

    def c(self, x):
        radius = (self.risk * 2 * (4 - np.pi / 4) * 3 / (4 * np.pi)) ** (1 / 3)
        needle = radius - (x - torch.tensor([0.6, 0.1, 0.2])).norm(dim=-1)
        return torch.maximum(needle, 10 * (0.45 - x[:, :2].norm(dim=-1)))


class Gaussian(Still):
    def start(self, n, generator):
        return torch.randn(3, n, generator=generator).T

    def c(self, x):
        return x.sum(-1) / 3**0.5 + ndtri(self.risk or 1e-9)


class Load(Still):
    """Two hidden parameters of the episode, which must not both be near their greatest."""

    parameter_bounds = {"mass": (1, 2), "wind": (0, 1)}
    hidden_parameters = ("mass", "wind")

    def c(self, x, p):
        return p.mass + p.wind - 3 + (2 * self.risk) ** 0.5


class Timer(Still):
    """The first state is the time, and the episode must not last beyond `limit`."""

    def __init__(self, limit=1.0):
        self.limit = limit

    def start(self, n, generator):
        return torch.zeros(n, 3)

    def f(self, x, u):
        return 0 * x + torch.tensor([1.0, 0.0, 0.0])

    def c(self, x):
        return x[:, 0] - self.limit


class Blast(Still):
    """Always far from its constraint, but a share of its starts diverges."""

    def f(self, x, u):
        return torch.where(x[:, :1] > 1 - self.risk, torch.nan, 0 * x)

    def c(self, x):
        return torch.nan_to_num(x[:, 1]) - 5


class Global(Still):
    def start(self, n, generator):
        return torch.from_numpy(np.random.rand(n, 3))


class Shared(Still):
    def start(self, n, generator):
        return torch.rand(1, 3, generator=generator).expand(n, 3)


class Fixed(Still):
    def start(self, n, generator):
        return torch.rand(n, 3, generator=torch.Generator().manual_seed(0))


class Integrator(Still):
    """x' = u, to be kept within `wall` of 0."""

    def __init__(self, wall=1.0, push=0.0):
        self.wall, self.push = wall, push

    def start(self, n, generator):
        return torch.full((n, 1), 0.1)

    def f(self, x, u):
        return u + self.push

    def c(self, x):
        return x[:, 0].abs() - self.wall
