"""The actor and the critics of a team of like agents, to which neighbours have no order."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from epi_lightning._actors import FEATURE_LIMIT
from epi_lightning._problem import Problem, TeamSpec
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._mlp import _ACTIVATIONS, StackedMLP
from epi_lightning.networks._policy import Policy, interval_feature

GAP_SCALE = 4.0  # brings a share of the sensing radius to the size of a normalised input
LEAST_SQUARE = 1e-12  # of a distance in sensing radii: an empty slot has no direction


class SlotNetwork(StackedMLP):
    """The first half of the layers runs on each slot, and the rest on their weighted sum.

    Its input is flat: `own` numbers, which every layer of both kinds starts from, and then for
    each slot `each` numbers and a weight.
    """

    def __init__(
        self,
        members: int,
        own: int,
        each: int,
        hidden: Sequence[int],
        outputs: int,
        activation: str,
        output_gain: float,
    ) -> None:
        half = math.ceil(len(hidden) / 2)
        *inner, width = hidden[:half] or [own + each]
        super().__init__(members, own + width, hidden[half:], outputs, activation, output_gain)
        self.encoder = StackedMLP(members, own + each, inner, width, activation, 1.0)
        self.own_size, self.slot_size, self.width = own, each + 1, width

    def forward(self, inputs: Tensor) -> Tensor:
        own = inputs[..., : self.own_size]
        slots = inputs[..., self.own_size :].unflatten(-1, (-1, self.slot_size))
        pairs = torch.cat([own[:, :, None].expand(*slots.shape[:3], -1), slots[..., :-1]], -1)
        encoded = _ACTIVATIONS[self.activation](self.encoder(pairs.flatten(1, 2)))
        total = (encoded.unflatten(1, slots.shape[1:3]) * slots[..., -1:]).sum(2)
        return super().forward(torch.cat([own, total], -1))


def _slot_features(
    team: TeamSpec, seen: Tensor, offset: Tensor, radius: Tensor, filled: Tensor | float = 1.0
) -> Tensor:
    """`seen`, the direction, the gap, and a weight that fades to 0 as a body leaves the range."""
    offset = offset / team.sensing_radius
    distance = (offset.square().sum(-1, keepdim=True) + LEAST_SQUARE).sqrt()
    gap = (distance - radius / team.sensing_radius if team.sized else distance).clamp(max=1)
    parts = [seen, offset / distance, GAP_SCALE * (gap - 0.5), (1 - gap).square() * filled]
    return torch.cat(parts, -1).flatten(-2)


class TeamPolicy(Policy):
    """π(o_i, Δt) with the same weights for every agent, however many there are."""

    network: SlotNetwork

    def __init__(self, task: Problem, hidden: Sequence[int], activation: str = "silu") -> None:
        super().__init__(task, (), activation)
        assert task.team
        self.team = team = task.team
        self.own_size = task.observation_dim - team.slots * team.slot_size
        each = team.slot_size + team.dimensions + 1
        self.network = SlotNetwork(
            1, self.own_size + 1, each, hidden, task.action_dim, activation, 0.01
        )

    def scales(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and deviation of an agent's own numbers, and the size of a slot's."""
        own, mean, std = self.own_size, self.normaliser.mean[0], self.normaliser.std[0]
        nearest = slice(own, own + self.team.slot_size)
        return mean[:own], std[:own], (mean[nearest].square() + std[nearest].square()).sqrt()

    def features(self, observation: Tensor, dt: Tensor) -> Tensor:
        team, (mean, std, size) = self.team, self.scales()
        own = ((observation[..., : self.own_size] - mean) / std).clamp(
            -FEATURE_LIMIT, FEATURE_LIMIT
        )
        interval = interval_feature(dt, self.mean_dt).reshape(-1, 1, 1)
        slots = observation[..., self.own_size :].unflatten(-1, (team.slots, team.slot_size))
        seen = (slots / size).clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
        mark, offset = slots[..., :1], slots[..., 1 : 1 + team.dimensions]
        others = _slot_features(team, seen, offset, mark, mark > 0)
        return torch.cat([own, interval.expand(own.shape[0], own.shape[1], 1), others], -1)

    def mean(self, features: Tensor) -> Tensor:
        return self.network(features.flatten(0, 1)[None])[0].unflatten(0, features.shape[:2])


class TeamCritics(Critics):
    """On a neighbourhood: an agent's own state, then that of the body in each slot."""

    def __init__(self, heads: int, task: Problem, hidden: Sequence[int], activation: str) -> None:
        super().__init__(heads, task.state_dim, (), activation)
        assert task.team
        self.team, size = task.team, task.team.body_size
        each = size + self.team.dimensions + 1
        self.network = SlotNetwork(heads, size, each, hidden, 1, activation, 0.0)

    def _features(self, state: Tensor) -> Tensor:
        team, size = self.team, self.team.body_size
        own, others = state[..., :size], state[..., size:].unflatten(-1, (team.slots, size))
        apart = others - own[..., None, :]
        unit = self.inputs.std[size : 2 * size]
        slots = _slot_features(team, apart / unit, apart[..., : team.dimensions], others[..., -1:])
        return torch.cat([(own - self.inputs.mean[:size]) / self.inputs.std[:size], slots], -1)

    def forward(self, state: Tensor, heads: int | None = None) -> Tensor:
        return self.values.restore(self.network.shared(self._features(state))[..., 0])[..., :heads]

    def with_gradient(self, state: Tensor, trainable: bool = False) -> tuple[Tensor, Tensor]:
        heads, leading = self.network.members, state.shape[:-1]
        with torch.enable_grad():
            copies = state.detach().flatten(0, -2).expand(heads, -1, -1).requires_grad_()
            output = self.network(self._features(copies))
            (slope,) = torch.autograd.grad(output.sum(), copies, create_graph=trainable)
        value = self.values.restore((output if trainable else output.detach())[..., 0].T)
        gradient = slope.transpose(0, 1) * self.values.std[:, None]
        return value.reshape(*leading, heads), gradient.reshape(*leading, heads, -1)
