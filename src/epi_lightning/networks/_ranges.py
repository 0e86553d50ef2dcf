"""The ranges of a policy's inputs."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Ranges(NamedTuple):
    """The least value, then the greatest."""

    observation: Tensor  # [2, agents, observation_dim]
    dt: Tensor  # [2]

    @classmethod
    def of(cls, observation: Tensor, dt: Tensor) -> Self:
        """Of samples along the first axis. The ends of other ranges will do for samples."""
        return cls(*(torch.stack([it.amin(0), it.amax(0)]) for it in (observation, dt)))

    def hold(self, observation: Tensor, dt: Tensor) -> Tensor:
        """[batch]: whether every input lies within its range. A NaN does not."""
        inside = (observation >= self.observation[0]) & (observation <= self.observation[1])
        return inside.flatten(1).all(-1) & (dt >= self.dt[0]) & (dt <= self.dt[1])
