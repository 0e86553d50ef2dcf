"""What integration works with: the equation, the sizes that errors are measured by, and a path."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

# The rates [m, d] of states [m, d], at times [m] into the interval.
Rate = Callable[[np.ndarray, np.ndarray], np.ndarray]
# The rate for the episodes `rows` [m], each with its own held control and parameters.
Field = Callable[[np.ndarray], Rate]

NODES = np.linspace(0.0, 1.0, 5)  # a piece of path is the quartic through its states at these
FROM_NODES = np.linalg.inv(np.vander(NODES))  # to its coefficients
_NUDGE = 1e-4  # of a component, for a difference that even float32 resolves
# The shares of a magnitude that count towards a component's size, beyond its spread.
_LEAST_GRAIN, _MOST_GRAIN = 1e-8, 1e-3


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
        slack = np.clip(self.spread, _LEAST_GRAIN * magnitude, _MOST_GRAIN * magnitude)
        return np.maximum(np.minimum(magnitude, self.spread + slack), self.floor)


def rounds_state(
    field: Field, rows: np.ndarray, x: np.ndarray, t: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """[m, 1]: whether f sees its `offset` components [m, d] only to float32's precision."""
    if not offset.any():
        return np.zeros((len(x), 1), dtype=bool)
    # Unequal shares, so that a difference of two components moves too.
    move = x * offset * np.linspace(1, 2, x.shape[1])
    points = x + np.array([0, 1e-11, -1e-11, 1e-6])[:, None, None] * move
    rates = field(np.tile(rows, 4))(points.reshape(-1, x.shape[1]), np.tile(t, 4))
    ahead, behind, far = (rates.reshape(4, len(x), -1)[1:] == rates[: len(x)]).all(-1)
    return ((ahead | behind) & ~far)[:, None]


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

    def divided(self, parts: np.ndarray, phase: np.ndarray) -> "Pieces":
        """The same paths, each cut at `parts` [m] even places, shifted by a `phase` of one."""
        whole = np.repeat(np.arange(len(parts)), parts + 1)
        place = np.arange(len(whole)) - ((parts + 1).cumsum() - parts - 1)[whole] - phase[whole]
        begin, end = (np.stack([place, place + 1]) / parts[whole]).clip(0, 1)
        shares = (begin[:, None] + (end - begin)[:, None] * NODES)[..., None]
        first = self.nodes[:, :1]  # taken out, so that a component at rest keeps its exact value
        powers = (FROM_NODES @ (self.nodes - first))[whole]
        nodes = np.zeros(powers.shape)
        for degree in range(len(NODES) - 1):
            nodes += powers[:, degree, None]
            nodes *= shares
        length = self.length[whole]
        start = self.start[whole] + begin * length
        return Pieces(self.rows[whole], start, (end - begin) * length, first[whole] + nodes)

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
    # f bends over the distance that a state moves, however far from 0 that is counted.
    near = 10 * scales.size(x)
    near = np.where(rounds_state(field, rows, x, t, near < np.abs(x)), np.inf, near)
    nudge = _NUDGE * np.c_[np.maximum(np.minimum(np.abs(x), near), scales.floor), span] + 1e-30
    nudge[:, :-1] = np.where(near < np.abs(x), (x + nudge[:, :-1]) - x, nudge[:, :-1])  # exactly
    sides = np.vstack([np.zeros(size + 1), np.eye(size + 1), -np.eye(size + 1)])
    points = (np.c_[x, t][:, None] + nudge[:, None] * sides).reshape(-1, size + 1)
    rates = field(rows.repeat(len(sides)))(points[:, :-1].copy(), points[:, -1])
    rates = rates.reshape(count, len(sides), -1)
    changes = (rates[:, 1:] - rates[:, :1]).reshape(count, 2, size + 1, -1).swapaxes(2, 3)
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
