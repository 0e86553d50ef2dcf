"""The class that users subclass to bring an ODE of their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


class ODESystem(ABC):
    """x' = f(x, u), to be steered at least cost l while c(x) <= 0.

    Every method is batched over its first axis, and gets tensors on the CPU. It may add arguments
    named `t`, for the time [n], and `p`, for parameters and signals, as in `l(self, t, x, u)`.
    `c` may add `u`. `l` and `c` may add `u_prev`, the control of the decision before.
    Only `action_sizes`, `f`, `l`, `c`, and `start_bounds` or `start` are required.
    """

    action_sizes: Sequence[int]
    """Controls of each agent. `u` holds them in this order."""

    control_bounds: Sequence[Any]
    """Each control's (low, high) in its own unit, or one pair for all. By default, (-1, 1)."""

    control_levels: Mapping[int | str, Sequence[float]]
    """The only values that chosen controls take, as {"pump": (0, 1)}. They are its bounds too."""

    control_rate_bounds: Sequence[Any]
    """Each control's (low, high) change in a second, or None; or one pair for all."""

    initial_control: Sequence[float]
    """The first `u_prev`. By default, the middle of the bounds, or the level nearest to 0."""

    start_bounds: Sequence[Any]
    """Each component's (low, high) at the start, or a number. It takes the place of `start`."""

    state_names: Sequence[str]
    control_names: Sequence[str]
    constraint_names: Sequence[str]

    sees: Sequence[Sequence[int | str]]
    """For each agent, the components, parameters or "t" that it sees, in place of `observe`."""

    parameter_bounds: Mapping[str, Any]
    """Parameters drawn uniformly for each episode: {"mass": (1, 2)} is read as `p.mass`."""

    draw_parameters: Callable[..., Mapping[str, Tensor]]
    """`draw_parameters(self, n, generator)` gives parameters of any distribution, by name."""

    hidden_parameters: Sequence[str]
    """The parameters that agents do not see by default."""

    signals: Mapping[str, Any]
    """Inputs that vary in time, each an `epi.Series` or `epi.Steps`, and read as `p.name`."""

    disturbances: Mapping[int | str, float]
    """White noise on chosen components' rates: the deviation that it builds up in unit time."""

    sensor_noise: Mapping[int | str, float]
    """The deviation of the error with which agents see chosen components."""

    succeeded: Callable[..., Tensor]
    """`succeeded(self, x)` is where the episode has reached its aim and ends, [n]."""

    final_cost: Callable[..., Tensor]
    """`final_cost(self, x)` is charged once, however the episode ends, [n]."""

    final_constraint: Callable[..., Any]
    """`final_constraint(self, x)` has the forms of `c`, and must hold where the episode ends."""

    def start(self, n: int, generator: torch.Generator) -> Tensor:
        """Initial states [n, state]. Draw with `generator`, so that a seed repeats a run."""
        raise NotImplementedError("define start, or give start_bounds")

    @abstractmethod
    def f(self, x: Tensor, u: Tensor) -> Any:
        """The state's rate [n, state], or a list of its columns."""

    @abstractmethod
    def l(self, x: Tensor, u: Tensor) -> Tensor:
        """The team's cost rate [n], in any units."""

    @abstractmethod
    def c(self, x: Tensor) -> Any:
        """Signed distances, negative when safe: [n], [n, k], a list, or a dict that names them."""

    def observe(self, x: Tensor) -> Any:
        """What each agent sees, in torch operations: [n, agents, size], or a list of [n, size].

        By default all of x, the parameters that are not hidden, and the time if it matters.
        """
        return x[:, None].expand(-1, len(self.action_sizes), -1)

    def terminated(self, x: Tensor) -> Tensor:
        """Where the episode has failed and ends early, [n]. By default, nowhere."""
        return torch.zeros(len(x), dtype=torch.bool)
