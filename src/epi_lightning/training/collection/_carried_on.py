"""On an endless clock, some episodes of a batch go on from where the last batch left them."""

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._problem import Scenarios

_SHARE = 0.25  # of a batch. Under half, so that the median episode, which sets the units, is new.
_MEAN_LIFE = 8  # batches


class CarriedOn:
    """They are a batch's last rows. What is remembered is in `kept`, which checkpoints store."""

    def __init__(self, kept: dict[str, Tensor]) -> None:
        self._kept, self._rows = kept, slice(0)

    def choose(self, fresh: Scenarios, rng: np.random.Generator) -> Scenarios:
        physics, self._rows = self._kept.get("carried_physics"), slice(0)
        if physics is None or physics.shape[1] != fresh.physics.shape[1]:
            return fresh
        self._living = np.flatnonzero(rng.random(len(physics)) > 1 / _MEAN_LIFE)
        self._living = self._living[: int(_SHARE * len(fresh))]
        self._rows = slice(len(fresh) - len(self._living), None)
        starts = fresh.physics.copy()
        starts[self._rows] = physics.numpy()[self._living]
        return Scenarios(starts, fresh.intervals)

    def first_memory(self, blank: Tensor) -> Tensor:
        stored = self._kept.get("carried_memory")
        if len(blank[self._rows]) and stored is not None and stored.shape[1:] == blank.shape[1:]:
            blank[self._rows] = stored[self._living]
        return blank

    def mark(self, batch: TensorDictBase) -> None:
        carried = torch.zeros(len(batch), dtype=torch.bool)
        carried[self._rows] = True
        batch["carried_on"] = carried[:, None, None].expand(*batch.shape, 1)

    def remember(self, batch: TensorDictBase, physics: np.ndarray, memory: Tensor) -> None:
        """An episode that is past a constraint, or has ended for good, does not go on."""
        last = batch["next"][:, -1]
        sound = ~(last["terminated"] | last["unstable"])[:, 0] & (last["constraint"] <= 0).all(-1)
        sound[: len(batch) - int(_SHARE * len(batch))] = False
        self._kept["carried_physics"] = torch.from_numpy(physics)[sound]
        self._kept["carried_memory"] = memory[sound]
