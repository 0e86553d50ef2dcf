"""The class that users subclass to bring a team of like agents of their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from epi_lightning.systems.user._results import columns


class TeamSystem(ABC):
    """One agent of a team of any size: x' = f(x, u), at least cost l, while c(x, y) <= 0.

    Every method is batched over its first axis, and may return a list of columns. A state begins
    with its position. Required are `sensing_radius`, `control_bounds`, `start`, `f`, `l` and `c`.
    A method may add arguments named `t`, for the time [n], and `p`, for the agent's parameters.
    """

    dimensions: int = 2
    """The components of a position."""

    sensing_radius: float
    """An agent sees the others within this distance. Those further away must be safe."""

    control_bounds: Sequence[Any]
    """Each control's (low, high), in its own unit."""

    state_names: Sequence[str]
    control_names: Sequence[str]

    parameter_bounds: Mapping[str, Any]
    """Parameters drawn uniformly for each agent: {"mass": (1, 2)} is read as `p.mass`."""

    draw_parameters: Callable[..., Mapping[str, Tensor]]
    """`draw_parameters(self, n, generator)` gives parameters of any distribution, by name."""

    hidden_parameters: Sequence[str]
    """The parameters that an agent does not see by default."""

    apart: Callable[..., Tensor]
    """`apart(self, x, y)` is where two starts may stand together, [n].

    By default their c must be a quarter of the way from 0 to its value at the sensing radius.
    """

    reached: Callable[..., Tensor]
    """`reached(self, x)` is where an agent is at its goal, [n]. It is only reported."""

    @abstractmethod
    def start(self, n: int, side: float, generator: torch.Generator) -> Any:
        """Independent starts [n, state] in an arena from 0 to `side` along each axis."""

    @abstractmethod
    def f(self, x: Tensor, u: Tensor) -> Any:
        """One agent's rate, [n, state]."""

    @abstractmethod
    def l(self, x: Tensor, u: Tensor) -> Tensor:
        """One agent's cost rate, [n]. The team's is their mean."""

    @abstractmethod
    def c(self, x: Tensor, y: Tensor) -> Tensor:
        """The signed distance of agent x to agent y, negative when safe, [n]."""

    def observe(self, x: Tensor) -> Any:
        """What an agent sees of itself, [n, any]. By default, all but its position."""
        return x[:, self.dimensions :]

    def observe_neighbour(self, x: Tensor, y: Tensor) -> Any:
        """What x sees of y beside the offset to it, [n, any].

        By default their relative velocity, with every control in the middle of its range.
        """
        u = x.new_tensor(self.control_bounds).mean(-1).expand(len(x), -1)
        own, other = (columns("f", self.f(it, u), len(x)) for it in (x, y))
        return (other - own)[:, : self.dimensions]
