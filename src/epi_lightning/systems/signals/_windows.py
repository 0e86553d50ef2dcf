"""Which part of their data the episodes of some series read."""

import math
from dataclasses import dataclass

import numpy as np

from epi_lightning.config.schema._tasks import LONG_RUN, ClockConfig
from epi_lightning.systems.signals._sources import Recorded

_ROUNDING = 1e-9
_SLIP = 0.618  # between the windows of a test, so that they begin at every time of the day


@dataclass(frozen=True)
class Part:
    """By default, the data that training may see."""

    held_out: bool = False
    runs: int = 1  # the clocks that an episode lasts
    numbers: range = range(0)  # of a test's episodes, whose first get windows that do not overlap


class Windows:
    """Of series that are drawn together. A place is a row, or a record's longest `every`."""

    def __init__(self, series: dict[str, Recorded], clock: ClockConfig) -> None:
        self.series, own = series, series.values()
        self._are_rows = all(len(it.shape) == 2 for it in own)
        self._unit, self._ahead = (
            max(it.every for it in own),
            max(it.preview * it.every for it in own),
        )
        longest = clock.high if "high" in clock.keys_read else clock.mean_interval
        self._seconds = clock.episode_steps * longest
        self._tested = self._seconds * (LONG_RUN if clock.endless else 1)
        self._total = math.ceil(min(it.shape[0] * self._share(it) for it in own) - _ROUNDING)
        # Data that is too short for two episodes is a schedule, which each follows from its start.
        self._is_schedule = self._total < 2 * self._length(1)
        share = max(it.held_out for it in own) * (not self._is_schedule)
        self._split = max(self._length(1), math.floor(self._total * (1 - share) + _ROUNDING))
        self.is_a_sample = share > 0  # of all that can happen

    def _share(self, series: Recorded) -> float:
        return 1.0 if self._are_rows else series.every / self._unit

    def _length(self, runs: int) -> int:
        seconds = runs * self._seconds + self._ahead
        return 1 if self._are_rows else math.ceil(seconds / self._unit - _ROUNDING)

    def apart(self, runs: int) -> np.ndarray:
        """The places of held-out windows that share no sample."""
        if self._are_rows:
            return np.arange(self._split, self._total)
        length = self._length(runs)
        end = self._total - length + 1 - _ROUNDING
        return np.arange(self._split, end, length + _SLIP).astype(int)

    def count_new(self, runs: int) -> int:
        """Of those, the ones that repeat no other. A test must meet the rest too: a day that
        recurs, such as a calm one, is all the more likely to come again."""
        length = self._length(runs)
        trained = np.arange(0, self._split - length + 1, length)
        places, repeated = np.r_[trained, self.apart(runs)], []
        for it in self.series.values():
            samples = it.shape[1] if self._are_rows else 1 / self._share(it)
            firsts, size = (places * samples).astype(int), max(1, int(length * samples))
            repeated.append(it.repeats(firsts, size, len(trained)))
        return int((~np.all(repeated, 0)).sum())

    def draw(
        self, count: int, rng: np.random.Generator, part: Part
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Where each series begins, and the last sample that it may use, counted in its samples."""
        end = self._split if self.is_a_sample and not part.held_out else self._total
        latest = max(0, end - self._length(part.runs)) * (not self._is_schedule)
        earliest = min(latest, self._split * (self.is_a_sample and part.held_out))
        places = rng.integers(earliest, latest + 1, count)
        if self.is_a_sample and part.numbers:
            dealt = np.random.default_rng(0).permutation(self.apart(part.runs))
            dealt = dealt[part.numbers.start : part.numbers.stop]
            places[: len(dealt)] = dealt
        ends = places + 1 if self._are_rows else np.full(count, end)
        found = {}
        for name, it in self.series.items():
            samples = it.shape[1] if self._are_rows else 1 / self._share(it)
            found[name] = places * samples, np.ceil(ends * samples - _ROUNDING) - 1
        return found

    def sentence(self) -> str:
        """What a score covers."""
        own = self.series.values()
        lasts = min(it.shape[-1] * it.every for it in own)
        if not (self._are_rows or self._is_schedule) or lasts >= self._tested * (1 - _ROUNDING):
            return self._origin_of_scores()
        return (
            f"{self._origin_of_scores()} That data ENDS {lasts:g} s into an episode of up to "
            f"{self._tested:g} s, and its last sample is held for the rest. To cover all of that "
            "time, give one long record."
        )

    def _origin_of_scores(self) -> str:
        names, total = " and ".join(f"'{it}'" for it in self.series), self._total
        kind = "rows" if self._are_rows else f"samples of {self._unit:g} s"
        if self._is_schedule:
            return f"Every episode follows the one schedule of {names}, and no other is covered."
        if not self.is_a_sample:
            return f"Training saw all {total:,} {kind} of {names}, and no other data is covered."
        return (
            f"Of {names}, training sees the first {self._split:,} {kind}, and scores are taken on "
            f"the last {total - self._split:,}. New data is covered only if it is like those, and "
            "if their windows are independent."
        )


def drawn_together(series: dict[str, Recorded], clock: ClockConfig) -> list[Windows]:
    """Those with as many rows are, and so are records that last as long."""
    groups: dict[tuple[int, str], dict[str, Recorded]] = {}
    for name, it in series.items():
        size = it.shape[0] * (it.every if len(it.shape) == 1 else 1)
        groups.setdefault((len(it.shape), f"{size:.12g}"), {})[name] = it
    return [Windows(it, clock) for it in groups.values()]
