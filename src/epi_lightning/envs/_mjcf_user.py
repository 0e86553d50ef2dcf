"""The class that users subclass to bring a MuJoCo model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor


class MJCFData(Protocol):
    """A batch of MuJoCo states."""

    qpos: Tensor
    qvel: Tensor

    def position(self, name: str) -> Tensor:
        """Where a site, body or geom is, [n, 3]. A c that calls this is learned."""


class MJCFSystem(ABC):
    """A MuJoCo model whose actuated joints are shared out among agents."""

    xml: str | Path
    """The MJCF text, or its file's path from the folder of the subclass's own file."""

    agents: Sequence[Sequence[str]]
    """Each agent's joints by name. An action in [-1, 1] spans the actuator's `ctrlrange`."""

    @abstractmethod
    def l(self, data: MJCFData, u: Tensor) -> Tensor:
        """The team's cost rate [n]. `u` is in the order of `agents`."""

    @abstractmethod
    def c(self, data: MJCFData) -> Tensor:
        """A signed distance, negative when safe: [n] for the team, or [n, agents]."""

    def start(
        self, qpos: Tensor, qvel: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Initial qpos and qvel, given n copies of the model's own. By default, a little noise."""
        noise = torch.rand(qpos.shape, generator=generator) - 0.5
        return qpos + 0.1 * noise, qvel

    def observe(self, x: Tensor) -> Tensor:
        """What each agent sees of x = (qpos, qvel, act), [n, agents, size]. By default, all."""
        return x[:, None].expand(-1, len(self.agents), -1)

    def terminated(self, data: MJCFData) -> Tensor:
        """Where the episode has failed and ends early, [n]. By default, nowhere."""
        return torch.zeros(len(data.qpos), dtype=torch.bool)
