"""An ODE's controls: their bounds, the bounds on their rates, and their first values."""

from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._declarations import listed, numbers, ranges


class Controls:
    """An action is flat, in [-1, 1], and padded to the widest agent. u is in the user's units."""

    def __init__(self, code: UserCode) -> None:
        self._code, sizes = code, code.declared("action_sizes")
        if not (isinstance(sizes, (list, tuple)) and sizes) or not all(
            isinstance(size, int) and size > 0 for size in sizes
        ):
            raise ConfigError(
                f"{code.label('action_sizes')} must give each agent's number of controls, "
                f"such as (1, 1), not {sizes!r}"
            )
        self.sizes, self.count, self.width = tuple(sizes), sum(sizes), len(sizes) * max(sizes)
        self.used = np.flatnonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
        self.names = code.names("control_names", self.count)
        bounds = code.declared("control_bounds")
        bounds = (-1, 1) if bounds is None else bounds
        self.low, self.high = ranges(code.label("control_bounds"), bounds, self.count).T
        self.centre, self.half_range = (self.high + self.low) / 2, (self.high - self.low) / 2
        self.first, self.rates = self._read_first(), self._read_rates()

    def _read_first(self) -> np.ndarray:
        if (given := self._code.declared("initial_control")) is None:
            return self.centre
        label, first = self._code.label("initial_control"), numbers(given)
        if first is None or first.shape not in ((), (1,), (self.count,)):
            raise ConfigError(f"{label} must hold {self.count} numbers, or one, not {given!r}")
        if ((first < self.low) | (first > self.high)).any():
            raise ConfigError(f"{label} = {given!r} lies outside control_bounds")
        return np.resize(first, self.count)

    def _read_rates(self) -> np.ndarray | None:
        """[controls, 2]: the fastest fall, which is negative, and the fastest rise."""
        if (given := self._code.declared("control_rate_bounds")) is None:
            return None
        label = self._code.label("control_rate_bounds")
        entries: list[Any] = list(given) if listed(given) else [given]
        if len(entries) == 2 and all(map(np.isscalar, entries)) and entries[0] < 0:
            entries = [entries]
        try:
            pairs = [
                (-np.inf, np.inf) if it is None else it if np.ndim(it) else (-it, it)
                for it in entries
            ]
            rates = np.broadcast_to(np.array(pairs, dtype=float), (self.count, 2))
        except (TypeError, ValueError):
            rates = np.zeros((1, 2))
        if not ((rates[:, 0] < 0) & (rates[:, 1] > 0)).all():
            raise ConfigError(
                f"{label} must give each of the {self.count} controls a (low, high) around 0, in "
                f"its unit a second, or None; or one pair for all. It is {given!r}"
            )
        return rates

    def of(self, action: np.ndarray) -> np.ndarray:
        """u [n, controls]."""
        return self.centre + self.half_range * action.reshape(len(action), -1)[:, self.used]

    def random_actions(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.width))

    def random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.of(self.random_actions(count, rng))
