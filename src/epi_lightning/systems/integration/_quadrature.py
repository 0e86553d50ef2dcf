"""The mean of l and the maxima of c along integrated paths, sampled more closely where in doubt."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epi_lightning._numerics import simpson
from epi_lightning.systems.integration._flow import FROM_NODES, NODES, Pieces

# l [m] and c [m, k] of the episodes `rows` [m], at states [m, d] and times [m] into the interval.
Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

PANELS = 16  # of a piece; a quarter of them is again a piece, with its nodes among the samples
_COST_TOLERANCE = 1e-3  # between Simpson's rule and the same on half the points
_REFINEMENTS = 4  # each samples four times as closely
_CHUNK = 2048  # pieces in one call


@dataclass
class _Grid:
    shares: np.ndarray  # [points], of a piece
    from_nodes: np.ndarray  # [points, NODES]
    mean: np.ndarray  # [points]
    mean_error: np.ndarray  # [points]

    @staticmethod
    def of(panels: int) -> "_Grid":
        shares, coarse = np.linspace(0.0, 1.0, panels + 1), np.zeros(panels + 1)
        coarse[::2] = simpson(panels // 2)
        from_nodes = np.vander(shares, len(NODES)) @ FROM_NODES
        return _Grid(shares, from_nodes, simpson(panels), simpson(panels) - coarse)


_FINE, _COARSE = _Grid.of(PANELS), _Grid.of(len(NODES) - 1)
_QUARTERS = 4 * np.arange(4)[:, None] + np.arange(len(NODES))


class Quadrature:
    """`cost_rate` [n] and `worst` [n, k] over the intervals `dt` that `pieces` cover."""

    def __init__(self, measure: Measure, pieces: Pieces, dt: np.ndarray, constraints: int) -> None:
        self._measure, self._dt = measure, dt
        self.cost_rate = np.zeros(len(dt))
        self.worst = np.full((len(dt), constraints), -np.inf)
        self._magnitude = np.zeros(len(dt))  # the mean of |l|, as first sampled
        short = pieces.length <= dt[pieces.rows] / 8
        with np.errstate(all="ignore"):
            if np.count_nonzero(short) > _CHUNK / 8:  # enough to be worth a call of their own
                doubtful = self._sample(pieces[short], _COARSE, 0)
                pieces = Pieces.join([pieces[~short], *doubtful])
            for level in range(_REFINEMENTS + 1):
                if not (doubtful := self._sample(pieces, _FINE, level)):
                    break
                pieces = Pieces.join(doubtful)

    def _sample(self, pieces: Pieces, grid: _Grid, level: int) -> list[Pieces]:
        """Count the pieces that `grid` resolves, and return the others for a closer look."""
        chunks = (pieces[at : at + _CHUNK] for at in range(0, len(pieces.rows), _CHUNK))
        return [left for chunk in chunks if (left := self._sample_chunk(chunk, grid, level))]

    def _sample_chunk(self, pieces: Pieces, grid: _Grid, level: int) -> Pieces | None:
        rows, points, count = pieces.rows, len(grid.shares), len(self._dt)
        nodes = pieces.nodes.swapaxes(0, 1).reshape(len(NODES), -1)
        # From the first node, so that a component at rest keeps its exact value.
        states = (nodes[0] + grid.from_nodes @ (nodes - nodes[0])).reshape(points, len(rows), -1)
        times = pieces.start + grid.shares[:, None] * pieces.length
        cost, c = self._measure(
            np.tile(rows, points), states.reshape(times.size, -1), times.ravel()
        )
        cost, c = cost.reshape(times.shape), c.reshape(*times.shape, -1)
        share, peak = pieces.length / self._dt[rows], c.max(0)
        np.maximum.at(self.worst, rows, peak)
        if level == 0:
            self._magnitude += np.bincount(rows, share * (grid.mean @ np.abs(cost)), count)

        doubtful = np.zeros(len(rows), dtype=bool)
        if level < _REFINEMENTS:
            error = np.sqrt(share) * np.abs(grid.mean_error @ cost)
            # Between samples c may rise by as much as it bends, which matters if that passes 0.
            bend = np.abs(c[2:] + c[:-2] - 2 * c[1:-1]).max(0)
            undecided = (peak + bend > 0) & (self.worst[rows] <= 0)
            doubtful = (error > _COST_TOLERANCE * self._magnitude[rows]) | undecided.any(-1)
        self.cost_rate += np.bincount(rows, share * (grid.mean @ cost) * ~doubtful, count)
        if not doubtful.any():
            return None
        if grid is _COARSE:
            return pieces[doubtful]
        quarters = states[:, doubtful][_QUARTERS].swapaxes(1, 2)
        return Pieces(
            np.tile(rows[doubtful], 4),
            times[:-1:4, doubtful].ravel(),
            np.tile(pieces.length[doubtful] / 4, 4),
            quarters.reshape(-1, *quarters.shape[2:]),
        )


def interval_grid(dt: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Times [points, n] at most `spacing` apart, and Simpson weights [points] for a mean."""
    panels = 2 * max(2, math.ceil(dt.max() / (2 * spacing)))
    return np.linspace(0.0, 1.0, panels + 1)[:, None] * dt, simpson(panels)
