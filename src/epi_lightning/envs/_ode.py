"""A user's ODE, integrated by Runge-Kutta steps at any Δt."""

import math

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._spec import KnownTerms
from epi_lightning.config._tasks import UserTaskConfig
from epi_lightning.envs._system import Outcome
from epi_lightning.envs._user import ODESystem
from epi_lightning.envs._user_adapter import (
    PROBES,
    UserSystem,
    as_input,
    differentiable,
    torch_generator,
)


class ODE(UserSystem):
    def __init__(self, config: UserTaskConfig, user: ODESystem) -> None:
        super().__init__(config, user)
        sizes = getattr(user, "action_sizes", None)
        if not (isinstance(sizes, (list, tuple)) and sizes) or not all(
            isinstance(size, int) and size > 0 for size in sizes
        ):
            raise ConfigError(
                f"{self.label('action_sizes')} must give each agent's number of controls, "
                f"such as (1, 1), not {sizes!r}"
            )
        self.action_sizes = tuple(sizes)
        x = as_input(self.start(PROBES, np.random.default_rng(0)))
        u = torch.full((PROBES, len(sizes) * max(sizes)), 0.5)
        self.constraints = self.constraint(x).shape[-1]
        # Each raises now, with its name, if it fails or returns the wrong shape.
        self._dynamics(x, u)
        self._cost(x, u)
        self.scalar("terminated", PROBES, x)
        self.require_differentiable_observations(x)
        self._known = KnownTerms(
            self.observe,
            self.own_constraint if differentiable(self.constraint, x) else None,
            self._dynamics if differentiable(self._dynamics, x, u) else None,
            self._cost if differentiable(self._cost, x, u) else None,
            self.constraint if differentiable(self.constraint, x) else None,
        )

    def known_terms(self) -> KnownTerms:
        return self._known

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        state = self.run("start", episodes, torch_generator(rng))
        return self.shaped("start", state, (episodes, "state")).detach().double().numpy()

    def _f(self, x: Tensor, u: Tensor) -> Tensor:
        return self.shaped("f", self.run("f", x, u), tuple(x.shape))

    def _dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        return self.on_cpu(lambda x, u: self._f(x, self.unpadded(u)), state, action)

    def _cost(self, state: Tensor, action: Tensor) -> Tensor:
        return self.on_cpu(
            lambda x, u: self.scalar("l", len(x), x, self.unpadded(u)), state, action
        )

    def constraint(self, state: Tensor) -> Tensor:
        return self.on_cpu(lambda x: self.constraints_of(len(x), x), state)

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        count = max(1, math.ceil(dt.max() / self.config.max_step - 1e-9))
        padded, x, h = as_input(action).flatten(1), as_input(physics), as_input(dt / count)[:, None]
        u = self.unpadded(padded)
        path, k1 = [x], self._f(x, u)
        for _ in range(count):
            k2 = self._f(x + h / 2 * k1, u)
            k3 = self._f(x + h / 2 * k2, u)
            end = x + h / 6 * (k1 + 2 * (k2 + k3) + self._f(x + h * k3, u))
            end_rate = self._f(end, u)
            # A cubic through both ends gives the middle, for Simpson's rule and a closer watch.
            path += [(x + end) / 2 + h / 8 * (k1 - end_rate), end]
            x, k1 = end, end_rate
        points = torch.stack(path)
        cost = self._cost(points, padded.expand(len(points), -1, -1))
        mean_cost = (cost[:-1:2] + 4 * cost[1::2] + cost[2::2]).mean(0) / 6
        constraint = self.constraint(points).double()
        return Outcome(
            x.double().numpy(),
            mean_cost.double().numpy(),
            constraint.amax(0).numpy(),
            constraint[-1].numpy(),
            self.scalar("terminated", len(x), x).numpy() > 0,
        )
