"""The time that a user's methods are given, free of the error that summing intervals leaves."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from itertools import accumulate

import numpy as np

from epi_lightning.config.schema._tasks import ClockConfig

_EPS = float(np.finfo(float).eps)


def _meant(value: float) -> Fraction:
    """The number that was written: 1/10 for 0.1, and 1/30 for 1 / 30."""
    written, unit = Fraction(repr(float(value))), Fraction(10) ** int(np.floor(np.log10(value)))
    simple = (written / unit).limit_denominator(10_000) * unit
    return simple if abs(simple - written) <= 2 * _EPS * value else written


class Timeline:
    def __init__(self, clock: ClockConfig) -> None:
        self._clock, self._rounding = clock, _EPS * (32 + clock.episode_steps)
        step = {"fixed": clock.dt, "uniform": clock.low}.get(clock.kind, clock.tick)
        self._step = _meant(step) if step else None

    @cached_property
    def _marks(self) -> np.ndarray:
        """Decision times that are no multiple of a step. The last is the episode's end."""
        clock = self._clock
        if clock.kind == "list":
            return np.array([float(it) for it in accumulate(map(_meant, clock.intervals))])
        if clock.kind == "uniform":
            return np.array([float(_meant(clock.high) * clock.steps)])
        return np.array([clock.duration], dtype=float)

    @property
    def end(self) -> float:
        return float(self._marks[-1])

    def after(self, t: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """t + dt, or the clock's own decision time where that is within rounding of it."""
        result = total = t + dt
        slack, marks = self._rounding * total, self._marks
        exact = [marks[np.searchsorted(marks, total - slack).clip(max=len(marks) - 1)]]
        if step := self._step:
            count = np.rint(total / float(step))
            exact.insert(0, count * float(step.numerator) / float(step.denominator))
        for time in exact:
            result = np.where(np.abs(time - total) <= slack, time, result)
        return result

    def closing(
        self,
        worst: np.ndarray,
        measure: Callable[[np.ndarray], np.ndarray],
        physics: np.ndarray,
        column: int,
        eps: float = _EPS,
    ) -> np.ndarray:
        """`worst`, raised to c a hair past the end: a threshold of 3 * 0.1 lies beyond 0.3."""
        ended = physics[:, column] == self.end
        if not ended.any():
            return worst
        late = physics.copy()
        late[:, column] *= 1 + 4 * eps
        return np.where(ended[:, None], np.maximum(worst, measure(late)), worst)
