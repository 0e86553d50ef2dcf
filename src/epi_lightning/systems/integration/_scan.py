"""Finds brief pulses in code that has no graph, by calling it on a fine grid of times."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import permutations

import numpy as np

from epi_lightning._errors import EpiError

_CHUNKS = 16  # of an episode at least, each scanned when it is first reached
_CHUNK_INTERVALS = 32  # at most
_ROUNDING = 1e-4  # of a signal's usual size; it may be computed in float32
_SHARP = 0.55  # of the swing over twice the distance. A smooth peak has 1/4, and a kink 1/2.

Signal = Callable[[np.ndarray], dict[str, np.ndarray]]  # times [m] to some of f, l and c, [m, ...]


def _pulses(values: np.ndarray, widest: float) -> np.ndarray:
    """[(place, stride, whether it rises), pulses]: what stands out from both neighbours."""
    values = np.nan_to_num(values.reshape(len(values), -1).T.astype(float), False, 0, 1e30, -1e30)
    values = values[(values != values[:, :1]).any(1)]
    noise = _ROUNDING * np.median(np.abs(values[:, ::64]), 1)[:, None]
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
    """Each signal is the same code at another state. Steps of `step` see all wider pulses."""

    def __init__(
        self, signals: Sequence[Signal], duration: float, interval: float, step: float, points: int
    ) -> None:
        self._signals, self._duration, self._step = signals, duration, step
        self._chunk = min(duration / _CHUNKS, _CHUNK_INTERVALS * interval)
        self._points, self._reached = points, 0.0  # in a chunk, and the time scanned so far
        self._cuts = np.array([np.inf])
        self._brief: list[set[float]] = [set() for _ in signals]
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
        for signal, brief in zip(self._signals, self._brief, strict=True):
            for name, values in signal(times).items():
                places, strides, rises = _pulses(values, self._step / spacing)
                around = (places + strides * np.c_[[-1, 0, 1]]).clip(0, self._points)
                self._cuts = np.union1d(self._cuts, times[around])
                is_inside = np.minimum(places, self._points - places) > strides
                is_a_risk = (name == "f") | (name == "c") & (rises > 0)
                is_brief = 8 * strides * spacing <= self._step
                brief.update(times[places[is_inside & is_a_risk & is_brief]].tolist())
        self._reached = end

    def next_cut(self, after: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The first time beyond `after` at which a step must end. It holds up to `end`."""
        self._extend(float(end.max()))
        return self._cuts[np.searchsorted(self._cuts, after, "right")]

    def moves(self) -> bool:
        """Whether pulses come at other times in other states, so that no scan finds them all."""
        with suppress(EpiError):
            self._extend(self._duration * (1 - 1e-9))
        return any(a - b and b - a for a, b in permutations(self._brief, 2))
