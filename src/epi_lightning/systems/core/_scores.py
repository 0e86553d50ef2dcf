"""What is left of whole episodes once their paths are forgotten."""

from dataclasses import dataclass, replace

import numpy as np

from epi_lightning.systems.core._system import Record, merged


@dataclass
class Scores:
    """Of each of n episodes."""

    cost: np.ndarray
    worst: np.ndarray  # [n, constraints], the greatest finite c; of a final one, its last value
    seconds: np.ndarray
    steps: np.ndarray
    terminated: np.ndarray
    succeeded: np.ndarray
    truncated: np.ndarray
    diverged: np.ndarray  # the simulation failed, or something in it was not finite
    out_of_bounds: np.ndarray  # an action was past its bounds, or its rate's

    @classmethod
    def of(cls, record: Record) -> "Scores":
        finite, alive = record.constraint < np.inf, record.alive  # -inf is safe
        sound = finite.all(-1) & np.isfinite(record.cost_rate + record.final_cost)
        sound &= np.isfinite(record.physics[:-1]).all(-1) & np.isfinite(record.physics[1:]).all(-1)
        sound &= np.isfinite(record.action).all((-1, -2)) & ~record.unstable
        worst = np.where(finite & alive[..., None], record.constraint, -np.inf).max(0)
        flags = record.terminated, record.succeeded, record.truncated, ~sound, record.out_of_bounds
        ever = ((it & alive).any(0) for it in flags)
        return cls(record.cost, worst, record.dt.sum(0), alive.sum(0), *ever)

    def merged(self, constraints: int) -> "Scores":
        """With so many, as a `Problem` counts them."""
        return replace(self, worst=merged(self.worst, constraints))

    @property
    def unsafe(self) -> np.ndarray:
        return (self.worst > 0).any(-1) | self.diverged | self.out_of_bounds
