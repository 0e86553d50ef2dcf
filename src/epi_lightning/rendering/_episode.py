"""A trained policy's episodes, as arrays."""

from pathlib import Path

import numpy as np
import torch

from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm
from epi_lightning.config._load import Overrides
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.search._worst_case import chosen_episodes


def rollout(
    checkpoint: str | Path,
    overrides: Overrides = (),
    *,
    episodes: int = 1,
    seed: int = 0,
    replay: str | Path | None = None,
) -> dict[str, np.ndarray]:
    """The episodes that `evaluate` scores, each array [episodes, steps, ...].

    `time`, `state`, `action` and `dt` are taken at each decision; `cost_rate` and `constraint`
    (the maximum) over the interval after it; `alive` is False past an episode's end. Algorithms
    with a state-value critic add `return_value`, and EPI adds `constraint_value`, except for
    a team of like agents.
    With `replay`, a worst case's file from `verify`, there is that one episode instead.
    """
    opened = Checkpoint.open(checkpoint)
    algorithm, system, record = chosen_episodes(opened, overrides, episodes, seed, replay)
    system.close()
    state = np.stack([system.state(physics) for physics in record.physics[:-1]])
    arrays = {"time": record.dt.cumsum(0) - record.dt, "state": state}
    for name in ("action", "dt", "cost_rate", "constraint", "alive"):
        arrays[name] = getattr(record, name)
    if isinstance(algorithm, ValueGradientAlgorithm) and not system.team:
        values = algorithm.critics(torch.from_numpy(system.counted(state)).float()).numpy()
        arrays["return_value"] = values[..., 0]
        if values.shape[-1] > 1:
            arrays["constraint_value"] = values[..., 1:]
    return {name: array.swapaxes(0, 1) for name, array in arrays.items()}
