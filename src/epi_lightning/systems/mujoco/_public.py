"""The class that users subclass to bring a MuJoCo model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor


class MJCFData(Protocol):
    """A batch of MuJoCo states. A c that reads more than the first four members is learned.

    Where objects of two kinds share a name, say which is meant: "geom:hand".
    """

    qpos: Tensor
    qvel: Tensor
    act: Tensor
    parameters: Mapping[str, Tensor]

    @property
    def time(self) -> Tensor:
        """Since the episode began, [n]."""

    @property
    def ctrl(self) -> Tensor:
        """The model's controls in their own units, [n, nu]."""

    @property
    def sensordata(self) -> Tensor:
        """All of the model's sensors, [n, nsensordata]."""

    def sensor(self, name: str) -> Tensor:
        """One of the model's sensors, [n, size]."""

    def position(self, name: str) -> Tensor:
        """Where a site, body or geom is, [n, 3]."""

    def velocity(self, name: str) -> Tensor:
        """Its linear velocity in the world's frame, [n, 3]."""

    def orientation(self, name: str) -> Tensor:
        """Its quaternion (w, x, y, z), [n, 4]."""

    def rotation(self, name: str) -> Tensor:
        """Its axes as the columns of a matrix, [n, 3, 3]."""

    def distance(self, first: str | Sequence[str], second: str | Sequence[str]) -> Tensor:
        """The least gap [n] between geoms, bodies or "subtree:body", negative in an overlap."""

    def contact_force(self, on: str, by: str | None = None) -> Tensor:
        """The net force [n, 3] on a geom, body or "subtree:body", by another or by anything."""


class MJCFSystem(ABC):
    """A MuJoCo model whose actuators are shared out among agents.

    Only `xml`, `agents`, `l` and `c` are required. A method may add arguments named `t`, for the
    time [n], and `p`, for the episode's parameters, as in `l(self, data, u, t)`.
    """

    xml: str | Path
    """The MJCF text, or its file's path from the folder of the subclass's own file."""

    agents: Sequence[Sequence[str | int]]
    """What each agent drives: an actuator by name or index, or all the actuators of a joint,
    tendon, site or body. An action in [-1, 1] spans a control's `ctrlrange`."""

    control_bounds: Mapping[str | int, Sequence[float]] | Sequence[Any]
    """(low, high) in place of `ctrlrange`, by the names that `agents` takes. Or a list with
    a pair for each control, or one pair for all."""

    keyframe: str | int | Sequence[str | int]
    """The keyframe that episodes start from, or several to draw from."""

    parameter_bounds: Mapping[str, Any]
    """(low, high) of what each episode draws: a field of the model, such as "body.load.mass",
    "geom.floor.friction[0]" or "opt.wind", or a number of your own under a name with no dot."""

    hidden_parameters: Sequence[str]
    """Those that the agents do not see by default."""

    sees: Sequence[Sequence[str | int]]
    """For each agent, in place of `observe`: joints, keys of `sense`, parameters or indices."""

    constraint_names: Sequence[str]

    draw_parameters: Callable[[int, torch.Generator], Mapping[str, Tensor]]
    """`draw_parameters(self, n, generator)` gives parameters of any distribution, by name."""

    sense: Callable[[MJCFData], Any]
    """`sense(self, data)` gives readings to add to the state, and so to what agents can see."""

    succeeded: Callable[[MJCFData], Tensor]
    """`succeeded(self, data)` is where the episode has reached its aim and ends, [n]."""

    final_cost: Callable[[MJCFData], Tensor]
    """`final_cost(self, data)` is charged once, however the episode ends, [n]."""

    @abstractmethod
    def l(self, data: MJCFData, u: Tensor) -> Tensor:
        """The team's cost rate [n]. `u` is in the order of `agents`, each in [-1, 1]."""

    @abstractmethod
    def c(self, data: MJCFData) -> Tensor | Sequence[Tensor] | Mapping[str, Tensor]:
        """Signed distances, negative when safe: [n], [n, k], a list, or a dict that names them."""

    def start(
        self, qpos: Tensor, qvel: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Initial qpos and qvel, given the model's or the keyframe's. By default, with noise."""
        noise = torch.rand(qpos.shape, generator=generator) - 0.5
        return qpos + 0.1 * noise, qvel

    def observe(self, x: Tensor) -> Tensor | Sequence[Tensor]:
        """What the agents see of x = (qpos, qvel, act, readings, parameters): [n, agents, size],
        or a list with a tensor for each. By default, all but `hidden_parameters`."""
        return x[:, None].expand(-1, len(self.agents), -1)

    def terminated(self, data: MJCFData) -> Tensor:
        """Where the episode has failed and ends early, [n]. By default, nowhere."""
        return torch.zeros(len(data.qpos), dtype=torch.bool)

    @cached_property  # unlike a property, it lets a subclass use the name
    def model(self) -> NoReturn:
        raise AttributeError(
            "many episodes share one model, so there is no self.model to change. Draw its fields "
            "for each episode with parameter_bounds = {'body.NAME.mass': (1, 2)}"
        )
