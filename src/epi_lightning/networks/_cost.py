"""A model of the cost rate."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from epi_lightning._problem import Problem
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._policy import interval_feature


class LearnedCost(nn.Module):
    """An interval's mean l, from its middle state, the action and Δt.

    Given `observe`, it is a sum of heads that each see one agent's observation and action.
    Only the sum is supervised.
    """

    def __init__(
        self,
        task: Problem,
        hidden: Sequence[int],
        activation: str,
        observe: Callable[[Tensor], Tensor] | None,
    ) -> None:
        super().__init__()
        self.mean_dt, self._observe = task.mean_dt, observe
        heads, seen = (task.agents, task.observation_dim) if observe else (1, task.state_dim)
        self.inputs, self.rates = Normaliser(heads, seen), Normaliser()
        inputs = seen + task.joint_action_dim // heads + 1
        self.network = StackedMLP(heads, inputs, hidden, 1, activation)

    def _views(self, state: Tensor) -> Tensor:
        return state[:, None] if self._observe is None else self._observe(state)

    def update_normalisers(self, state: Tensor, cost_rate: Tensor) -> None:
        self.inputs.update(self._views(state))
        self.rates.update(cost_rate)

    def features(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        """[n, ...] each, to [n, heads, inputs]."""
        heads = self.network.members
        interval = interval_feature(dt, self.mean_dt)[:, None, None].expand(-1, heads, 1)
        views = self.inputs(self._views(state))
        return torch.cat([views, action.unflatten(-1, (heads, -1)), interval], -1)

    def normalised(self, features: Tensor) -> Tensor:
        return self.network(features.transpose(0, 1)).sum((0, 2))

    def forward(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        return self.rates.restore(self.normalised(self.features(state, action, dt)))
