"""Finds brief pulses in code that has no graph, by calling it on a fine grid of times."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from epi_lightning._errors import EpiError

_CHUNKS = 16  # of an episode at least, each scanned when it is first reached
_CHUNK_INTERVALS = 32  # at most
_ROUNDING = 1e-4  # of a signal's usual size; it may be computed in float32
_SHARP = 0.55  # of the swing over twice the distance. A smooth peak has 1/4, and a kink 1/2.

# Maps times [m] to values [m, ...]. Beside it is the least height of a pulse in each value.
Signal = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


def _pulses(values: np.ndarray, least: np.ndarray, widest: float) -> np.ndarray:
    """[(place, stride, whether it rises), pulses]: what stands out from both neighbours."""
    values = np.nan_to_num(values.reshape(len(values), -1).T.astype(float), False, 0, 1e30, -1e30)
    noise = np.maximum(_ROUNDING * np.median(np.abs(values[:, ::64]), 1), np.ravel(least))[:, None]
    varies = (values != values[:, :1]).any(1)
    values, noise = values[varies], noise[varies]
    stride, found = 1, np.zeros((3, 0), dtype=int)
    while stride <= widest and values.size > 2 * len(values):
        padded = np.pad(values, ((0, 0), (2, 2)), "reflect")
        left, right = padded[:, 1:-3], padded[:, 3:-1]
        excess = values - values.clip(np.minimum(left, right), np.maximum(left, right))
        swing = np.maximum(np.abs(values - padded[:, :-4]), np.abs(values - padded[:, 4:]))
        at = np.nonzero(np.abs(excess) > np.maximum(_SHARP * swing, noise))
        found = np.hstack([found, [stride * at[1], np.full_like(at[1], stride), excess[at] > 0]])
        values, stride = values[:, ::2], 2 * stride
    return found


class Scan:
    """Steps of `step` see all wider pulses."""

    def __init__(
        self, signals: dict[Any, Signal], duration: float, interval: float, step: float, points: int
    ) -> None:
        self._signals, self._duration, self._step = signals, duration, step
        self._chunk = min(duration / _CHUNKS, _CHUNK_INTERVALS * interval)
        self._points, self._reached = points, 0.0  # in a chunk, and the time scanned so far
        self._cuts = np.array([np.inf])
        self._brief = {key: np.zeros((3, 0)) for key in signals}
        self.resolution = self._chunk / points

    def _extend(self, time: float) -> None:
        while self._reached < time:
            further = self._reached + self._chunk
            with suppress(EpiError):  # a table may end with the episode
                self._scan_to(further)
                continue
            self._scan_to(min(time, further))

    @np.errstate(all="ignore")
    def _scan_to(self, end: float) -> None:
        times, spacing = np.linspace(self._reached, end, self._points + 1, retstep=True)
        for key, (signal, least) in self._signals.items():
            places, strides, rises = _pulses(signal(times), least, self._step / spacing)
            around = times[(places + strides * np.c_[[-1, 0, 1]]).clip(0, self._points)]
            self._cuts = np.union1d(self._cuts, around)
            is_inside = np.minimum(places, self._points - places) > strides
            found = np.stack([around[0], around[2] - around[0], rises])
            is_brief = 8 * strides * spacing <= self._step
            self._brief[key] = np.c_[self._brief[key], found[:, is_inside & is_brief]]
        self._reached = end

    def next_cut(self, after: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The first time beyond `after` at which a step must end. It holds up to `end`."""
        self._extend(float(end.max()))
        return self._cuts[np.searchsorted(self._cuts, after, "right")]

    def brief_pulses(self) -> dict[Any, np.ndarray]:
        """Each signal's, in a whole episode: [(start, length, whether it rises), pulses]."""
        with suppress(EpiError):
            self._extend(self._duration * (1 - 1e-9))
        return self._brief
