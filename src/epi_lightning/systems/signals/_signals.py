"""A system's signals, as columns of its rows of physics.

What is *shown*, each present value and its preview, is part of the state, as parameters are. It
changes only where a sample arrives. The *cursor* is no part of the state. It is the episode's
clock, when each signal's next sample is due, the number of its present one, and its keys. So a row
holds the whole future of its signals, and whatever stores or replays rows needs nothing more.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._sources import note_data
from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.signals._public import Series, Steps
from epi_lightning.systems.signals._sources import Recorded, Stepping
from epi_lightning.systems.signals._windows import Part, Windows, drawn_together
from epi_lightning.systems.user._files import folder_of

LATER = 1 + 1e-10  # a sample that is due within this factor of the clock has arrived


def has_set_points(user: Any) -> bool:
    declared = getattr(user, "signals", None)
    return isinstance(declared, Mapping) and any(isinstance(it, Steps) for it in declared.values())


class Signals:
    """It is false where there are none. Rows may be given to it only after `place`."""

    def __init__(self, user: Any, declared: Any) -> None:
        label = f"{type(user).__name__}.signals"
        if not isinstance(declared := {} if declared is None else declared, Mapping):
            raise ConfigError(f"{label} must map each name to an epi.Series or epi.Steps")
        self.sources: dict[str, Recorded | Stepping] = {}
        for name, it in declared.items():
            if not (isinstance(name, str) and isinstance(it, (Series, Steps))):
                raise ConfigError(f"{label}[{name!r}] must be an epi.Series or epi.Steps, by name")
            own = f"{label}['{name}']"
            self.sources[name] = (
                Stepping(own, it)
                if isinstance(it, Steps)
                else Recorded(own, it, name, folder_of(user, "signals"))
            )
        self.series = {name: it for name, it in self.sources.items() if isinstance(it, Recorded)}
        note_data(type(user), [it.file for it in self.series.values() if it.file])
        self.previews = {
            name: [f"{name}+{lead + 1}" for lead in range(it.preview)]
            for name, it in self.sources.items()
        }
        self.names = [it for name, ahead in self.previews.items() for it in (name, *ahead)]
        self.cursor_size = bool(self) + sum(2 + it.keys for it in self.sources.values())
        self.place(0, len(self.names))

    def __bool__(self) -> bool:
        return bool(self.sources)

    def place(self, shown: int, cursor: int) -> None:
        """The columns at which those begin."""
        count, own = len(self.sources), self.sources.values()
        self.shown, self.clock = slice(shown, shown + len(self.names)), cursor
        self.cursor = slice(cursor, cursor + self.cursor_size)
        self.present = shown + np.cumsum([0, *(1 + it.preview for it in own)])[:-1]
        self.due, self._index = cursor + 1 + np.arange(2 * count).reshape(2, count)
        self._keys = cursor + 1 + 2 * count + np.cumsum([0, *(it.keys for it in own)])
        self.changing = np.r_[self.shown, self.due, self._index].astype(int)

    @property
    def described(self) -> tuple[tuple[str, int, float, int], ...]:
        """As in `Problem`."""
        each = zip(self.sources.items(), self.present.tolist(), strict=True)
        return tuple((name, at, it.every, it.preview) for (name, it), at in each)

    def seen(self, views: list[list[Any]]) -> list[list[Any]]:
        """Names of what agents see. A signal brings its preview, unless some view picks from it."""
        named = {it for view in views for it in view if isinstance(it, str)}
        whole = {name: it for name, it in self.previews.items() if named.isdisjoint(it)}
        return [
            [it for entry in view for it in (entry, *whole.get(str(entry), ()))] for view in views
        ]

    def windows(self, clock: ClockConfig) -> list[Windows]:
        return drawn_together(self.series, clock)

    def assumptions(self, clock: ClockConfig) -> list[str]:
        return [it.sentence() for it in self.windows(clock)] + [
            f"The forecast of '{name}' is taken to "
            + (f"miss by a random walk of {it.error:g} a sample." if it.error else "be exact.")
            for name, it in self.series.items()
            if it.preview
        ]

    def start(
        self, count: int, rng: np.random.Generator, clock: ClockConfig, part: Part
    ) -> np.ndarray:
        """Rows as far as the cursor's end, with 0 in all other columns."""
        rows, places = np.zeros((count, self.cursor.stop)), dict[str, tuple[np.ndarray, ...]]()
        for windows in self.windows(clock):
            places |= windows.draw(count, rng, part)
        for at, (name, source) in enumerate(self.sources.items()):
            keys, first = rows[:, self._keys[at] : self._keys[at + 1]], np.zeros(count)
            if isinstance(source, Stepping):
                keys[:] = rng.random(keys.shape)
            else:
                first, keys[:, 1] = places[name]
                keys[:, 0] = rng.random(count) if source.error else 0
            index = np.floor(first * LATER)
            rows[:, self._index[at]] = index - 1
            rows[:, self.due[at]] = np.minimum(index - first, 0) * source.every
        self.arrive(rows)
        return rows

    def arrive(self, physics: np.ndarray, which: np.ndarray | bool = True) -> None:
        """In place, the rows of a mask take the samples that are due."""
        for at, source in enumerate(self.sources.values()):
            due, index, shown = (
                physics[:, self.due[at]],
                physics[:, self._index[at]],
                self.present[at],
            )
            while len(some := np.flatnonzero((due <= physics[:, self.clock] * LATER) & which)):
                index[some] += 1
                keys = physics[some, self._keys[at] : self._keys[at + 1]]
                values, hold = source.sample(index[some].astype(int), keys)
                physics[some, shown : shown + values.shape[1]] = values
                due[some] += hold

    def pieces(
        self, physics: np.ndarray, dt: np.ndarray, tick: float | None = None
    ) -> Iterator[np.ndarray]:
        """The lengths [n] of each stretch of `dt` in which nothing changes; 0 in a finished row.

        It moves the signals of `physics` on, in place. A sample that is due just at the end has not
        arrived, since it meets the next control. With a `tick`, one waits for the next whole step.
        """
        if not self:
            yield dt
            return
        left, clock = dt, physics[:, self.clock]
        while (left > 0).any():
            self.arrive(physics, left > 0)
            until = physics[:, self.due].min(1) - clock
            if tick:
                until = tick * np.maximum(1, np.ceil(until / tick - 1e-6))
            length = np.where((left > 0) & ((clock + until) * LATER < clock + left), until, left)
            yield length
            clock += length
            left = left - length

    def wait(self, physics: np.ndarray, dt: np.ndarray, tick: float | None = None) -> np.ndarray:
        """Moves the signals on by `dt`, in place. It gives their means over that time."""
        parts = [it[:, None] * physics[:, self.present] for it in self.pieces(physics, dt, tick)]
        self.arrive(physics)
        return sum(parts) / dt[:, None]

    def changes(self, physics: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """[changes, n, `changing`]: those columns now, and after each arrival in that time."""
        rows, end = physics.copy(), (physics[:, self.clock] + seconds) * (1 + 1e-6)
        found = [rows[:, self.changing]]
        while ((due := rows[:, self.due].min(1)) <= end).any():
            rows[:, self.clock] = due
            self.arrive(rows)
            found.append(rows[:, self.changing])
        return np.array(found)

    def numbers(self, seconds: float) -> int:
        """About how many `changes` gives for one row."""
        return int(sum(seconds / it.mean_hold for it in self.sources.values()) * len(self.changing))
