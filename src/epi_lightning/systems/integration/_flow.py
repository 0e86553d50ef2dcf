"""What integration works with: the equation, the sizes that errors are measured by, and a path."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

# The rates [m, d] of states [m, d], at times [m] into the interval.
Rate = Callable[[np.ndarray, np.ndarray], np.ndarray]
# The rate for the episodes `rows` [m], each with its own held control and parameters.
Field = Callable[[np.ndarray], Rate]

NODES = np.linspace(0.0, 1.0, 5)  # a piece of path is the quartic through its states at these
_NUDGE = 1e-4  # of a component, for a difference that even float32 resolves


@dataclass(frozen=True)
class Scales:
    """Each component's sizes, found from episodes, so that no unit is assumed."""

    spread: np.ndarray  # how far it moves in an episode; infinite where that is unknown
    floor: np.ndarray  # below this it is as good as zero; 0 where that is unknown

    @staticmethod
    def unknown(components: int) -> "Scales":
        return Scales(np.full(components, np.inf), np.zeros(components))

    @staticmethod
    def of(states: np.ndarray) -> "Scales":
        """From states [steps, episodes, d]. Medians keep a few runaways from counting."""
        spread = np.median(np.ptp(states, axis=0), 0)
        small = np.array([_small(column) for column in np.abs(states).T])
        return Scales(np.where(spread > 0, spread, np.inf), np.minimum(small, spread / 4))

    def size(self, x: np.ndarray) -> np.ndarray:
        """What an error in `x` is relative to: its magnitude, less a large offset."""
        magnitude = np.abs(x)
        return np.maximum(np.minimum(magnitude, self.spread + 1e-3 * magnitude), self.floor)


def _small(magnitudes: np.ndarray) -> float:
    return float(np.quantile(magnitudes[magnitudes > 0], 0.3)) if magnitudes.any() else 0.0


@dataclass
class Pieces:
    """Stretches of many episodes' paths, in any order."""

    rows: np.ndarray  # [m], the episode of each
    start: np.ndarray  # [m], its time into the interval
    length: np.ndarray  # [m]
    nodes: np.ndarray  # [m, NODES, d]

    def __getitem__(self, which: np.ndarray | slice) -> "Pieces":
        return Pieces(self.rows[which], self.start[which], self.length[which], self.nodes[which])

    @staticmethod
    def join(parts: list["Pieces"]) -> "Pieces":
        if len(parts) == 1:
            return parts[0]
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Pieces))
        return Pieces(*map(np.concatenate, columns))


def _differences(
    field: Field, rows: np.ndarray, x: np.ndarray, t: np.ndarray, span: np.ndarray, scales: Scales
) -> np.ndarray:
    """The rates' slopes [m, (ahead, behind), d, d + 1] in x and then t, from a single call."""
    count, size = x.shape
    nudge = _NUDGE * np.c_[np.maximum(np.abs(x), scales.floor), span] + 1e-30
    sides = np.vstack([np.zeros(size + 1), np.eye(size + 1), -np.eye(size + 1)])
    points = (np.c_[x, t][:, None] + nudge[:, None] * sides).reshape(-1, size + 1)
    rates = field(rows.repeat(len(sides)))(points[:, :-1].copy(), points[:, -1])
    rates = rates.reshape(count, len(sides), size)
    changes = (rates[:, 1:] - rates[:, :1]).reshape(count, 2, size + 1, size).swapaxes(2, 3)
    slopes = changes / np.stack([nudge, -nudge], 1)[:, :, None]
    # At the edge of f's domain, one side stands for both.
    slopes = np.where(np.isfinite(slopes), slopes, slopes[:, ::-1])
    return np.where(np.isfinite(slopes), slopes, 0.0)


def derivatives(
    field: Field, rows: np.ndarray, x: np.ndarray, t: np.ndarray, step: np.ndarray, scales: Scales
) -> tuple[np.ndarray, np.ndarray]:
    """Of the rates, in the state [m, d, d] and in time [m, d], ahead of a `step`."""
    slopes = _differences(field, rows, x, t, 10 * step, scales)
    return slopes[..., :-1].mean(1), slopes[:, 0, :, -1]


def smooth_slopes(
    field: Field, rows: np.ndarray, x: np.ndarray, t: np.ndarray, step: np.ndarray, scales: Scales
) -> np.ndarray:
    """[m, d, d + 1] in the state and then time, without jumps in f, which show on one side only."""
    slopes = _differences(field, rows, x, t, 10 * step, scales)
    ahead, behind = slopes[:, 0], slopes[:, 1]
    return np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
