"""The bounds on the rates of a system's controls, for actions that no policy of ours chose."""

import numpy as np

from epi_lightning.systems.core._system import System

ROUNDING = 1e-5  # of an action: a policy keeps its bounds in float32


class RateLimiter:
    """A change is spread over the time since the last decision; the first, over its own `dt`."""

    def __init__(self, system: System, count: int) -> None:
        self._first = system.padded_controls(system.first_action)
        self._rates = system.padded_controls(np.reshape(system.action_rates, (-1, 2)))
        self._last, self._elapsed = np.zeros((count, *self._first.shape)), np.zeros(count)

    def nearest(self, action: np.ndarray, first: np.ndarray, given_dt: np.ndarray) -> np.ndarray:
        """The nearest allowed action. `first` marks the episodes that begin with this decision."""
        last = np.where(first[:, None, None], self._first, self._last)
        elapsed = np.where(first, given_dt, self._elapsed)[:, None, None, None]
        window = last[..., None] + self._rates * elapsed
        allowed = action.clip(window[..., 0], window[..., 1])
        return np.where(np.abs(allowed - action) > ROUNDING, allowed, action)

    def held(self, action: np.ndarray, dt: np.ndarray) -> None:
        self._last, self._elapsed = action, dt
