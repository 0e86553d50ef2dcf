"""Paths for the solver to start from, where no policy or neighbour offers one."""

from collections.abc import Sequence

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.optimum._collocation import Path
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._replay import paths_of, replay
from epi_lightning.optimum._units import Units

_DRAWS = 16  # random controls, of which the best is a guess
_KNOTS = 3, 20  # the fewest and the most of a random control


class Guesses:
    def __init__(self, plant: IdealPlant, units: Units, scenarios: Scenarios) -> None:
        self._plant, self._units, self._scenarios = plant, units, scenarios
        self._steps, self._rng = scenarios.intervals.shape[1], np.random.default_rng(0)

    def resting(self, starts: Sequence[int]) -> list[tuple[int, Path]]:
        """The state stays at its start, whatever the equations say."""
        return [(start, self._random(start, 0.1)) for start in starts]

    def wandering(self, starts: Sequence[int]) -> list[tuple[int, Path]]:
        """Where random controls take the plant."""
        rows, units = np.repeat(starts, _DRAWS), self._units
        controls = [self._random(start, self._rng.uniform(0.1, 1)) for start in rows]
        record = replay(self._plant, self._scenarios[rows], controls)
        broken = (record.constraint.max(0) / units.constraint).clip(0).sum(-1)
        merit = record.cost / units.cost(record.dt.sum(0).max()) + broken
        merit[(record.terminated | record.unstable).any(0) | np.isnan(merit)] = np.inf
        best = merit.reshape(-1, _DRAWS).argmin(1) + _DRAWS * np.arange(len(starts))
        paths = paths_of(self._plant, record, self._steps)
        return [(start, paths[row]) for start, row in zip(starts, best, strict=True)]

    def _random(self, start: int, reach: float) -> Path:
        rng, plant = self._rng, self._plant
        knots = rng.uniform(-reach, reach, (plant.controls.count, rng.integers(*_KNOTS)))
        places = np.linspace(0, knots.shape[1] - 1, self._steps)
        actions = np.stack([np.interp(places, np.arange(len(it)), it) for it in knots], -1)
        x = self._scenarios.physics[start : start + 1, : plant.size]
        # Off the start by a little, where a norm or a root may have no slope.
        return Path(actions, x + 1e-4 * self._units.state * rng.random(x.shape), np.zeros(1))
