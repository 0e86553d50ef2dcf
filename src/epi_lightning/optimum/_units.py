"""The sizes that make a plant's problem the same in any units."""

from dataclasses import dataclass

import numpy as np

from epi_lightning.optimum._plant import IdealPlant

_TOO_LARGE = 300  # times the size that it has near good paths, at which a unit is replaced


def _spread(values: np.ndarray, trimmed: float) -> np.ndarray:
    """Of each column. One that hardly ever moves is measured by its range, or else its size."""
    spreads = []
    for column in values.T:
        finite = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
        size = np.abs(finite).max()
        options = np.ptp(np.quantile(finite, [trimmed, 1 - trimmed])), np.ptp(finite), size
        spreads.append(next((it for it in options if it > 1e-9 * size), 1.0))
    return np.array(spreads)


@dataclass(frozen=True)
class Units:
    centre: np.ndarray
    state: np.ndarray
    constraint: np.ndarray  # of c, and then of the final constraints
    cost_rate: float
    final_cost: float

    def cost(self, duration: float) -> float:
        return self.cost_rate * duration + self.final_cost

    @staticmethod
    def of(plant: IdealPlant, physics: np.ndarray, trimmed: float) -> "Units":
        """From rows of `physics`, of which a `trimmed` share at either end is left out."""
        rows, x = physics[:, : plant.layout.known], physics[:, : plant.size]
        u = plant.controls.random(len(rows), np.random.default_rng(0))
        spreads = {
            name: _spread(function(rows.T, u.T).full().T, trimmed)
            for name, function in plant.functions.items()
        }
        return Units(
            np.median(x, 0),
            _spread(x, trimmed),
            np.r_[spreads["c"], spreads.get("final_constraint", [])],
            spreads["l"].item(),
            spreads["final_cost"].item() if "final_cost" in spreads else 0.0,
        )

    @staticmethod
    def of_random_controls(plant: IdealPlant) -> "Units":
        return Units.of(plant, plant.visited, 0.25)

    def refined(self, plant: IdealPlant, physics: np.ndarray, dt: float) -> "Units | None":
        """Those near the rows of good paths, if random controls made the plant run far away."""
        rng, rows = np.random.default_rng(0), [physics]
        actions = plant.controls.random_actions(len(physics), rng)
        outcome = plant.advance(physics, actions, np.full(len(physics), dt), rng)
        rows.append(outcome.physics[~np.asarray(outcome.unstable)])
        near = Units.of(plant, np.concatenate(rows), 0.0)
        # Both must be out: a component may be at rest on a good path, and move on others.
        far = (self.state > _TOO_LARGE**0.5 * near.state).any()
        return near if far and self.cost(dt) > _TOO_LARGE * near.cost(dt) else None
