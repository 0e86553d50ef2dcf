"""All that an algorithm may know of a task."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class TaskSpec:
    """Sizes and time scale. Stored in checkpoints, so a policy loads without its task."""

    state_dim: int
    observation_dim: int
    action_sizes: tuple[int, ...]
    constraints: int  # one for each agent, or 1 where the team shares it
    mean_dt: float
    differentiable_constraint: bool = True

    @property
    def agents(self) -> int:
        return len(self.action_sizes)

    @property
    def action_dim(self) -> int:
        """Agents with fewer controls than this are padded with zeros."""
        return max(self.action_sizes)

    @property
    def joint_action_dim(self) -> int:
        return self.agents * self.action_dim


@dataclass(frozen=True)
class KnownTerms:
    """A task's differentiable functions of the state; None where it offers none."""

    observe: Callable[[Tensor], Tensor] | None = None  # [..., d] -> [..., agents, obs]
    # Constraint i at state i: [..., constraints, d] -> [..., constraints]
    own_constraint: Callable[[Tensor], Tensor] | None = None
    dynamics: Callable[[Tensor, Tensor], Tensor] | None = None  # f(x, u), u flat
    cost: Callable[[Tensor, Tensor], Tensor] | None = None  # l(x, u), u flat
