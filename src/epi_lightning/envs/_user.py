"""The classes that users subclass to bring a system of their own.

Every method is batched over its first axis, and gets float32 tensors on the CPU.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor


class ODESystem(ABC):
    """x' = f(x, u), to be steered at least cost l while c(x) <= 0."""

    action_sizes: Sequence[int]
    """Controls of each agent. `u` holds them in this order, each in [-1, 1]."""

    @abstractmethod
    def start(self, n: int, generator: torch.Generator) -> Tensor:
        """Initial states [n, state]. Draw with `generator`, so that a seed repeats a run."""

    @abstractmethod
    def f(self, x: Tensor, u: Tensor) -> Tensor:
        """The state's rate [n, state], per second."""

    @abstractmethod
    def l(self, x: Tensor, u: Tensor) -> Tensor:
        """The team's cost rate [n], in any units."""

    @abstractmethod
    def c(self, x: Tensor) -> Tensor:
        """A signed distance, negative when safe: [n] for the team, or [n, agents]."""

    def observe(self, x: Tensor) -> Tensor:
        """What each agent sees, [n, agents, size], in torch operations. By default, all of x."""
        return x[:, None].expand(-1, len(self.action_sizes), -1)

    def terminated(self, x: Tensor) -> Tensor:
        """Where the episode has failed and ends early, [n]. By default, nowhere."""
        return torch.zeros(len(x), dtype=torch.bool)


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
