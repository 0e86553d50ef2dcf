"""The sizes that make a plant's problem the same in any units."""

from dataclasses import dataclass

import numpy as np

from epi_lightning.optimum._plant import IdealPlant


def _spread(values: np.ndarray) -> np.ndarray:
    """Of each column. One that hardly ever moves is measured by its range, or else its size."""
    spreads = []
    for column in values.T:
        finite = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
        size = np.abs(finite).max()
        options = np.ptp(np.quantile(finite, [0.25, 0.75])), np.ptp(finite), size
        spreads.append(next((it for it in options if it > 1e-9 * size), 1.0))
    return np.array(spreads)


@dataclass(frozen=True)
class Units:
    """Found from the states that random controls visit."""

    centre: np.ndarray
    state: np.ndarray
    constraint: np.ndarray  # of c, and then of the final constraints
    cost_rate: float
    final_cost: float

    @staticmethod
    def of(plant: IdealPlant) -> "Units":
        rows, x = plant.visited[:, : plant.layout.known], plant.visited[:, : plant.size]
        u = plant.controls.random(len(rows), np.random.default_rng(0))
        spreads = {
            name: _spread(function(rows.T, u.T).full().T)
            for name, function in plant.functions.items()
        }
        return Units(
            np.median(x, 0),
            _spread(x),
            np.r_[spreads["c"], spreads.get("final_constraint", [])],
            spreads["l"].item(),
            spreads["final_cost"].item() if "final_cost" in spreads else 0.0,
        )
