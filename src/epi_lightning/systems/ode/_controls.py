"""An ODE's controls: their bounds or levels, the bounds on their rates, and their first values."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning._levels import Levels, on_levels, stairs
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._declarations import listed, numbers, picks, ranges

_ROUNDING = 1e-6  # of a control's half range: actions come in float32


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
        self.levels = self._read_levels()
        self.low, self.high = self._read_bounds().T
        self.centre, self.half_range = (self.high + self.low) / 2, (self.high - self.low) / 2
        self.first, self.rates = self._read_first(), self._read_rates()

    def _read_levels(self) -> Levels:
        label, given = self._code.label("control_levels"), self._code.declared("control_levels")
        if not isinstance(given, Mapping | None):
            raise ConfigError(
                f"{label} must map a control's name or index to its values, "
                f"such as {{0: (0, 1)}}, not {given!r}"
            )
        levels: list[tuple[float, ...]] = [()] * self.count
        for entry, own in (given or {}).items():
            values = numbers(list(own)) if listed(own) else None
            if values is None or values.ndim != 1 or len(set(values)) < 2:
                raise ConfigError(f"{label}: {entry!r} needs two or more numbers, not {own!r}")
            for control in picks(
                label, entry, self.names or [f"u[{i}]" for i in range(self.count)]
            ):
                levels[control] = tuple(np.unique(values).tolist())
        return tuple(levels)

    def _read_bounds(self) -> np.ndarray:
        """[controls, 2]. One that has levels may have None for its own, or be left out."""
        label, declared = self._code.label("control_bounds"), self._code.declared("control_bounds")
        given: Any = (-1, 1) if declared is None else declared
        stepped = np.flatnonzero(list(map(len, self.levels)))
        if len(stepped) and listed(given) and any(map(np.ndim, given)):
            given = list(given)
            for control in stepped if len(given) + len(stepped) == self.count else ():
                given.insert(control, None)
            for control in stepped if len(given) == self.count else ():
                low, *_, high = self.levels[control]
                own = (low, high) if given[control] is None else given[control]
                ((least, most),), given[control] = ranges(label, [own], 1), own
                if low < least or high > most:
                    raise ConfigError(f"{label}: {own!r} leaves out some of its control_levels")
        bounds = ranges(label, given, self.count)
        for control in stepped:
            bounds[control] = self.levels[control][0], self.levels[control][-1]
        return bounds

    def _read_first(self) -> np.ndarray:
        if (given := self._code.declared("initial_control")) is None:
            pairs = zip(self.levels, self.centre, strict=True)
            return np.array([min(own, key=abs, default=middle) for own, middle in pairs])
        label, first = self._code.label("initial_control"), numbers(given)
        if first is None or first.shape not in ((), (1,), (self.count,)):
            raise ConfigError(f"{label} must hold {self.count} numbers, or one, not {given!r}")
        if ((first < self.low) | (first > self.high)).any():
            raise ConfigError(f"{label} = {given!r} lies outside control_bounds")
        first = np.resize(first, self.count)
        if any(own and it not in own for own, it in zip(self.levels, first, strict=True)):
            raise ConfigError(f"{label} = {given!r} lies between its control_levels")
        return first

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
        if any(own and np.isfinite(it).any() for own, it in zip(self.levels, rates, strict=True)):
            raise ConfigError(
                f"{label} must be None for a control that has control_levels, since it jumps. "
                "Charge for switching in l, with u_prev."
            )
        return rates

    def each_level(self) -> Iterator[tuple[int, float, float]]:
        """Its control, its value, and how near u must be to count as exactly that."""
        for control, own in enumerate(self.levels):
            yield from ((control, it, _ROUNDING * self.half_range[control]) for it in own)

    def of(self, action: np.ndarray) -> np.ndarray:
        """u [n, controls]."""
        u = self.centre + self.half_range * action.reshape(len(action), -1)[:, self.used]
        for control, level, slack in self.each_level():
            u[np.abs(u[:, control] - level) < slack, control] = level
        return u

    def random_actions(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = rng.uniform(-1, 1, (count, len(self.sizes), max(self.sizes)))
        return on_levels(drawn, stairs(self.levels, self.sizes)).reshape(count, self.width)

    def random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.of(self.random_actions(count, rng))
