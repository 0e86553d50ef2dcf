"""Each signal as numbered samples. All that is random in one follows from an episode's keys."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from epi_lightning._errors import ConfigError
from epi_lightning.config.reading._series import read_series
from epi_lightning.systems.signals._overlaps import repeats
from epi_lightning.systems.signals._public import Series, Steps
from epi_lightning.systems.user._declarations import numbers, ranges

_DRAWN = 4  # of a set point's first values and holds, which a search for the worst case can move


def _uniform(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """In (0, 1), by the SplitMix64 hash."""
    bits = (key * 2.0**53).astype(np.uint64) + counter.astype(np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    return ((bits >> 12) + 0.5) / 2.0**52


def _number(label: str, given: Any, words: str, low: float, high: float = np.inf) -> float:
    if (value := numbers(given)) is None or value.ndim or not low <= value < high:
        raise ConfigError(f"{label} must be {words}, not {given!r}")
    return float(value)


class Stepping:
    """Of `Steps`. Its keys are uniform draws."""

    keys, preview, every = 2 * _DRAWN, 0, 0.0

    def __init__(self, label: str, given: Steps) -> None:
        values, holds = (ranges(label, [it])[0] for it in ((given.low, given.high), given.hold))
        if holds[0] <= 0:
            raise ConfigError(f"{label}: hold must be above 0 s, not {given.hold!r}")
        self._low, self._high = np.c_[values, holds]
        self.mean_hold = holds.mean()

    def sample(self, index: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is shown [n, 1 + preview], and for how long."""
        turns = 2 * index[:, None] + np.arange(2)
        own = np.take_along_axis(keys, turns % self.keys, 1)
        drawn = np.where(turns < self.keys, own, _uniform(own, turns))
        drawn = self._low + (self._high - self._low) * drawn
        return drawn[:, :1], drawn[:, 1]


class Recorded:
    """Of a `Series`, whose rows lie end to end. Its keys are a draw, and the last sample to use."""

    keys = 2

    def __init__(self, label: str, given: Series, name: str, folder: Path) -> None:
        self.every = self.mean_hold = _number(f"{label}.every", given.every, "above 0 s", 1e-300)
        self.preview = int(_number(f"{label}.preview", given.preview, "a count of samples", 0))
        self.error = _number(f"{label}.error", given.error, "a deviation of 0 or more", 0)
        self.held_out = _number(f"{label}.held_out", given.held_out, "a share under 1", 0, 1)
        if self.preview != given.preview or (self.error and not self.preview):
            raise ConfigError(f"{label}: preview must count the samples that are forecast")
        self.file, values = None, given.values
        if isinstance(values, (str, Path)):
            self.file = (folder / Path(values).expanduser()).resolve()
            values = read_series(self.file, self.every, given.column or name, bool(given.column))
        elif given.column:
            raise ConfigError(f"{label}: column is for a table file, and these values are none")
        try:
            values = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim not in (1, 2) or not values.size:
            raise ConfigError(
                f"{label} needs numbers [episodes, samples] or [samples], or a table file's path"
            )
        if not (finite := np.isfinite(values)).all():
            place = np.argwhere(~finite)[0].tolist()
            raise ConfigError(f"{label}: the value at {place} is not finite. Fill that gap.")
        if values.shape[1:] == (1,) and len(values) > 1:
            raise ConfigError(
                f"{label} has one sample in each row. For one long record, give values[:, 0]. "
                "A value that lasts through an episode is a parameter."
            )
        self.shape, self._values = values.shape, values.ravel()
        self._repeats: dict[tuple[int, ...], np.ndarray] = {}

    def repeats(self, firsts: np.ndarray, size: int, old: int) -> np.ndarray:
        """Which of the windows that begin there, after the `old` ones, are no new data."""
        if (key := (len(firsts), size, old)) not in self._repeats:
            windows = self._values.take(firsts[:, None] + np.arange(size), mode="clip")
            self._repeats[key] = repeats(windows, old)
        return self._repeats[key]

    def sample(self, index: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coming = index[:, None] + np.arange(1 + self.preview)
        shown = self._values.take(np.minimum(coming, keys[:, 1:].astype(int)), mode="clip")
        if self.error:
            # Each sample brings one surprise, which every earlier forecast lacks. So neither
            # remembering forecasts nor averaging them takes the error away.
            shown[:, 1:] += self.error * ndtri(_uniform(keys[:, :1], coming[:, 1:])).cumsum(1)
        return shown, np.full(len(index), self.every)
