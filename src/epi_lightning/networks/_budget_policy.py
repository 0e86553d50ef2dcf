"""EPPO's actors, which take the budget z and search for it at every decision."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from epi_lightning._problem import Problem
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._policy import Policy


def least_safe_budget(excess: Callable[[Tensor], Tensor], like: Tensor, iterations: int) -> Tensor:
    """The z in [0, 1] where `excess` falls to 0, by bisection; 0 if 0 is safe, 1 if 1 is not."""
    low, high = torch.zeros_like(like), torch.ones_like(like)
    high = torch.where(excess(low) <= 0, low, high)
    low = torch.where(excess(high) > 0, high, low)
    for _ in range(iterations):
        middle = (low + high) / 2
        safe = excess(middle) <= 0
        low, high = torch.where(safe, low, middle), torch.where(safe, middle, high)
    return high


def with_budget(features: Tensor, budget: Tensor) -> Tensor:
    """Append z, from [0, 1], to features [..., inputs]."""
    return torch.cat([features, (4 * budget - 2).expand_as(features[..., 0])[..., None]], -1)


class BudgetPolicy(Policy):
    def __init__(
        self,
        task: Problem,
        hidden: Sequence[int],
        critic_hidden: Sequence[int],
        activation: str,
        margin: float | None,
        iterations: int,
    ) -> None:
        """Without a `margin`, every budget counts as safe."""
        super().__init__(task, hidden, activation, extra_inputs=1)
        self.margin, self.iterations = margin, iterations
        self.danger = StackedMLP(
            task.agents, task.observation_dim + 2, critic_hidden, 1, activation
        )

    def constraint_value(self, inputs: Tensor) -> Tensor:
        """Each agent's own Vʰ(o, z): [batch, agents, inputs] to [batch, agents]."""
        return self.danger.each(inputs)[..., 0]

    def budget(self, features: Tensor) -> Tensor:
        margin = self.margin
        if margin is None:
            return torch.zeros_like(features[..., 0])
        return least_safe_budget(
            lambda z: self.constraint_value(with_budget(features, z)) + margin,
            features[..., 0],
            self.iterations,
        )

    def act(self, features: Tensor) -> Tensor:
        return self.mean(with_budget(features, self.budget(features))).clamp(-1.0, 1.0)
