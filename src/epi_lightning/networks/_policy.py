"""Decentralised actors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from epi_lightning._actors import FEATURE_LIMIT, Actors, Architecture
from epi_lightning._levels import on_levels, stairs
from epi_lightning._problem import Problem
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser


def interval_feature(dt: Tensor, mean_dt: float) -> Tensor:
    """0 at the usual interval. The root keeps much finer and coarser clocks within reach."""
    return 2 * (dt / mean_dt).sqrt() - 2


def plain(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


class Decided(NamedTuple):
    """A decision, with what it was made from. Each is [batch, agents, ...]."""

    action: Tensor
    memory: Tensor  # the next
    features: Tensor
    low: Tensor  # the least action that the bounds on it and on its rate allowed
    high: Tensor

    def allowed(self, other: Tensor, policy: "Policy") -> Tensor:
        """The nearest action that could have been taken instead."""
        return policy.on_levels(other.maximum(self.low).minimum(self.high)) * policy.used


class Policy(nn.Module):
    """π_i(o_i, Δt) for every agent i.

    The first axis of every parameter and buffer is the agent, so one agent is a slice.
    """

    used: Tensor
    stairs: Tensor | None

    def __init__(
        self,
        task: Problem,
        hidden: Sequence[int],
        activation: str = "silu",
        extra_inputs: int = 0,
        outputs_per_action: int = 1,
    ) -> None:
        super().__init__()
        self.mean_dt = task.mean_dt
        self.normaliser = Normaliser(task.agents, task.observation_dim)
        inputs = task.observation_dim + 1 + extra_inputs
        outputs = task.action_dim * outputs_per_action
        self.network = StackedMLP(task.agents, inputs, hidden, outputs, activation, 0.01)
        used = torch.arange(task.action_dim) < torch.tensor(task.action_sizes)[:, None]
        self.register_buffer("used", used.float())
        self.levels = task.control_levels
        table = torch.tensor(stairs(self.levels, task.action_sizes)).float()
        self.register_buffer("stairs", table if self.levels else None, persistent=False)

    def features(self, observation: Tensor, dt: Tensor) -> Tensor:
        """[batch, agents, observation_dim + 1]."""
        interval = interval_feature(dt, self.mean_dt).reshape(-1, 1, 1)
        seen = self.normaliser(observation).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
        return torch.cat([seen, interval.expand(seen.shape[0], seen.shape[1], 1)], -1)

    def mean(self, features: Tensor) -> Tensor:
        """The action before it is clipped."""
        return self.network.each(features) * self.used

    def act(self, features: Tensor) -> Tensor:
        return self.mean(features).clamp(-1.0, 1.0)

    def on_levels(self, action: Tensor) -> Tensor:
        return action if self.stairs is None else on_levels(action, self.stairs, torch.where)

    def sound(self, observation: Tensor, dt: Tensor) -> Tensor:
        """[batch, agents, 1]: whether the inputs are finite, and `dt` is not negative."""
        timed = interval_feature(dt, self.mean_dt).isfinite().reshape(-1, 1, 1)
        return observation.isfinite().all(-1, keepdim=True) & timed

    def forward(self, observation: Tensor, dt: Tensor) -> Tensor:
        """obs [batch, agents, obs_dim] and dt [batch] to actions [batch, agents, action_dim].

        An agent whose inputs are not sound gets NaN.
        """
        action = self.on_levels(self.act(self.features(observation, dt)))
        return action.where(self.sound(observation, dt), torch.nan)

    def actors(self) -> Actors | None:
        """For the compiled closed loop. None where a subclass or a hook may decide otherwise."""
        network, norm = self.network, self.normaliser
        hooked = any(it._forward_hooks or it._forward_pre_hooks for it in (self, network, norm))
        if "actors" not in vars(type(self)) or type(network) is not StackedMLP or hooked:
            return None
        layers = [(plain(weight), plain(bias)) for weight, bias in network.weights()]
        *hidden, outputs = (bias.shape[-1] for _, bias in layers)
        kind = Architecture(tuple(hidden), outputs, network.activation, levels=self.levels)
        return Actors(kind, layers, self.mean_dt, plain(norm.mean), plain(norm.std))

    def decide(self, observation: Tensor, dt: Tensor, memory: Tensor) -> Decided:
        features = self.features(observation, dt)
        action = self.on_levels(self.act(features)).where(self.sound(observation, dt), torch.nan)
        return Decided(action, memory, features, -torch.ones_like(action), torch.ones_like(action))

    def with_action(self, memory: Tensor, action: Tensor) -> Tensor:
        """The memory of a decision, had it sent this action."""
        return memory

    def memory_before(self, action: Tensor) -> Tensor:
        """The memory that starts an episode in which this action is acting already."""
        return self.blank_memory(action.shape[0])

    def blank_memory(self, batch: int) -> Tensor:
        return self.used.new_zeros(batch, len(self.used), 0)

    def step(self, obs: Tensor, dt: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The actions, and the memory for the next decision. None starts an episode."""
        action = self(obs, dt)
        return action, action.new_zeros(*action.shape[:2], 0)


class SquashedPolicy(Policy):
    """Bounded by tanh. Outputs past the first `action_dim` are the algorithm's own."""

    def act(self, features: Tensor) -> Tensor:
        return self.network.each(features)[..., : self.used.shape[-1]].tanh() * self.used

    def actors(self) -> Actors | None:
        actors = super().actors()
        return actors and replace(actors, architecture=replace(actors.architecture, squashed=True))
