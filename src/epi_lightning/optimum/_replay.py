"""Runs plans in the plant's own simulator, which alone says what they cost and if they are safe."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.optimum._collocation import Path
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._units import Units
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._system import Record

_SATURATED = 1e4  # the price of moving a control that is at a bound, where another's is 1


def tracking_gains(linearised: np.ndarray, actions: np.ndarray, units: Units) -> np.ndarray:
    """[steps, controls, size] of a time-varying LQR.

    An unstable plant would amplify the least difference between the solver and the simulator. The
    corrected actions are still one open-loop sequence, since the simulator repeats itself.
    """
    size = linearised.shape[1]
    value, gains = np.eye(size), []
    for slopes, action in zip(linearised[::-1], actions[::-1], strict=True):
        a, b = slopes[:, :size], slopes[:, size:]
        price = np.diag(np.where(np.abs(action) > 0.999, _SATURATED, 1.0))
        gain = np.linalg.lstsq(price + b.T @ value @ b, b.T @ value @ a)[0]
        closed = a - b @ gain
        value = np.eye(size) + gain.T @ price @ gain + closed.T @ value @ closed
        value /= max(1.0, np.abs(value).max() / 1e12)  # a mode that no control reaches may grow
        gains.append(gain / units.state)
    return np.array(gains[::-1])


def replay(
    plant: IdealPlant,
    scenarios: Scenarios,
    paths: Sequence[Path],
    gains: Sequence[np.ndarray] | None = None,
) -> Record:
    """One episode for each path, within the bounds on the controls and on their rates."""
    controls, steps = plant.controls, count()
    decisions = np.arange(scenarios.intervals.shape[1])
    actions = np.stack([path.actions for path in paths], 1)
    states = np.stack([path.at(decisions) for path in paths], 1)
    feedback = None if gains is None else np.stack(gains, 1)
    changes, last = plant.allowed_changes(scenarios), plant.first_actions(scenarios)

    def controller(row: Tensor, _: Tensor) -> Tensor:
        nonlocal last
        action = actions[step := next(steps)]
        if feedback is not None:
            error = row.numpy()[:, : plant.size] - states[step]
            action = action - np.einsum("nij,nj->ni", feedback[step], error)
        last = action.clip(*(last + changes[:, :, step])).clip(-1, 1)
        padded = np.zeros((len(last), controls.width))
        padded[:, controls.used] = last
        return torch.from_numpy(padded).view(len(last), len(controls.sizes), -1)

    rng = np.random.default_rng(0)
    return record_episodes(plant, controller, len(paths), rng, scenarios, limiting=True)


def paths_of(plant: IdealPlant, record: Record, steps: int) -> list[Path]:
    """An episode that ended early rests where it did."""
    actions = record.action.reshape(*record.dt.shape, -1)[..., plant.controls.used]
    actions = np.nan_to_num(actions.astype(float)).clip(-1, 1)
    actions = actions[np.arange(steps).clip(max=len(actions) - 1)]
    places = np.arange(len(record.physics))
    return [
        Path(actions[:, episode], record.physics[:, episode, : plant.size], places)
        for episode in range(actions.shape[1])
    ]


def constraint_sizes(plant: IdealPlant, record: Record) -> np.ndarray:
    """[n, constraints]: the greatest magnitude of each at an episode's decisions."""
    physics = record.physics.reshape(-1, record.physics.shape[-1])
    values = plant.measure_constraint(physics).reshape(*record.physics.shape[:2], -1)
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(0)
