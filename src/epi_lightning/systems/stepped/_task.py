"""What a discrete-time model and a Co-Simulation FMU share: all of an ODE but its integration."""

from functools import cached_property

import numpy as np

from epi_lightning.systems.ode._survey import random_controls
from epi_lightning.systems.ode._task import ODE
from epi_lightning.systems.user._time import Timeline


class Stepped(ODE):
    """It has no `simulator`, so a subclass must write `_carry`."""

    integrated = False

    @property
    def takes_whole_steps(self) -> bool:
        return bool(self.tick)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.config.clock)

    def for_training(self) -> "Stepped":
        return self

    def for_validation(self) -> "Stepped":
        return self

    def finer(self) -> "Stepped":
        return self

    def _explore(self, starts: np.ndarray, constraints: int) -> np.ndarray:
        rng, count = np.random.default_rng(1), len(starts)
        visited, alive, physics = [starts], np.ones(count, dtype=bool), starts
        for u, dt in random_controls(self.controls, self.config.clock, count, rng):
            physics = self.layout.receiving(physics.copy(), u, alive)
            outcome = self._carry(physics[alive], u[alive], dt[alive], rng)
            physics[alive] = outcome.physics
            visited.append(physics[alive])
            alive[alive] = ~(outcome.unstable | self.rows.flag("terminated", outcome.physics))
            if not alive.any():
                break
        return np.concatenate(visited)
