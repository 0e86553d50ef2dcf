"""Holds any controller to a system's bounds on the rates of its controls."""

import numpy as np

from epi_lightning.systems.core._system import System

_ROUNDING = 1e-5  # of an action: a policy keeps the same bounds itself, in float32


class RateLimiter:
    """A change is spread over the time since the last decision; the first, over its own `dt`."""

    def __init__(self, system: System, count: int) -> None:
        sizes = np.array(system.action_sizes)
        used = np.arange(sizes.max()) < sizes[:, None]
        self._first, self._rates = np.zeros(used.shape), np.zeros((*used.shape, 2))
        self._first[used] = system.first_action
        self._rates[used] = np.reshape(system.action_rates, (-1, 2))
        self._last, self._elapsed = np.zeros((count, *used.shape)), np.zeros(count)

    def __call__(
        self, action: np.ndarray, first: np.ndarray, given_dt: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        """`first` marks the episodes that begin with this decision."""
        last = np.where(first[:, None, None], self._first, self._last)
        elapsed = np.where(first, given_dt, self._elapsed)[:, None, None, None]
        window = last[..., None] + self._rates * elapsed
        allowed = action.clip(window[..., 0], window[..., 1])
        self._last = np.where(np.abs(allowed - action) > _ROUNDING, allowed, action)
        self._elapsed = dt
        return self._last
