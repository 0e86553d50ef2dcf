"""The models of a team of like agents: one agent's f and l, and costates between neighbours.

A row of the rollout is one agent, and its state is a neighbourhood: its own body, then the body in
each slot. A row's costate is its own values' gradient in those bodies. Whatever lies further away
is taken as given.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._problem import EMPTY_SLOT, KnownTerms, Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._models import Models, Transitions
from epi_lightning.config.schema._algorithms import ModelBasedConfig
from epi_lightning.epigraph._costates import Feedback, Stage, costates
from epi_lightning.epigraph._path import Path


def _places(bodies: Tensor, among: Tensor) -> Tensor:
    """Where each of `bodies` [rows, n] is in `among` [rows, m]; m if it is not there."""
    same = (bodies[:, :, None] == among[:, None]) & (among != EMPTY_SLOT)[:, None]
    places = torch.arange(among.shape[1], 0, -1, dtype=torch.int16, device=among.device)
    return among.shape[1] - (same * places).amax(-1).long()


def _with_spare_row(values: Tensor) -> Tensor:
    """Zeros after the last row, for obstacles and empty slots: they neither move nor act."""
    return torch.cat([values, torch.zeros_like(values[:1])])


class _Neighbourhoods:
    """Who is in each row's state. Indexed by a step, it gives their actions' Jacobian in it."""

    def __init__(self, neighbours: Tensor, gain: Tensor) -> None:
        steps, rows, _ = neighbours.shape
        own = torch.arange(rows, device=neighbours.device).expand(steps, -1)
        self.bodies = torch.cat([own[..., None], neighbours], -1)
        self.rows = self.bodies.where(self.bodies >= 0, rows)
        self._gain = gain.unflatten(-1, (self.bodies.shape[-1], -1)).transpose(2, 3)

    def of_each(self, step: int, values: Tensor) -> Tensor:
        """Every agent's `values` [rows, ...] as each body's, [rows * bodies, ...]."""
        return _with_spare_row(values).index_select(0, self.rows[step].flatten())

    def __getitem__(self, step: int) -> Tensor:
        bodies, gain = self.bodies[step], self._gain[step]
        rows, count, actions, size = gain.shape
        # Agent j of a neighbourhood reacts to body k of it, if k is in one of j's own slots.
        theirs = self.of_each(step, bodies)
        places = _places(bodies[:, None].expand(-1, count, -1).flatten(0, 1), theirs)
        whose = self.rows[step].flatten()[:, None] * (count + 1) + places
        table = _with_spare_row(functional.pad(gain.flatten(2), (0, 0, 0, 1))).flatten(0, 1)
        found = table.index_select(0, whose.flatten()).view(rows, count, count, actions, size)
        return found.transpose(2, 3).reshape(rows, count * actions, count * size)

    def realign(self, step: int, costate: Tensor) -> Tensor:
        """The next step's costate, in this step's order of slots."""
        if step + 1 == len(self.bodies):
            return costate
        places = _places(self.bodies[step], self.bodies[step + 1])
        by_body = functional.pad(costate.unflatten(-1, (places.shape[1], -1)), (0, 0, 0, 1))
        index = places[:, None, :, None].expand(-1, costate.shape[1], -1, by_body.shape[-1])
        return by_body.gather(2, index).flatten(2)


class TeamModels(Models):
    def __init__(self, config: ModelBasedConfig, task: Problem, known: KnownTerms) -> None:
        assert task.team
        one_body = replace(task, state_dim=task.team.body_size)
        super().__init__(replace(config, cost_heads="team"), one_body, known)
        self.team, self._own = task.team, slice(task.team.body_size)

    def transitions(self, rollout: Rollout) -> Transitions:
        whole = super().transitions(rollout)
        return whole._replace(state=whole.state[:, self._own], rate=whole.rate[:, self._own])

    def path(self, rollout: Rollout, state_unit: Tensor) -> Path:
        return Path.straight(rollout.state, rollout.next_state)

    def cost_rate(self, middle: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        return super().cost_rate(middle[:, self._own], action, dt)

    def costates(
        self,
        rollout: Rollout,
        stage: Stage,
        next_gradient: Tensor,
        trace: Tensor,
        feedback: Tensor | Feedback,
        limit: Tensor,
        state_unit: Tensor,
        rows: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """∂H/∂u has the row's own controls, and then those of each slot."""
        assert rollout.neighbours is not None and isinstance(feedback, Tensor)
        team, size = self.team, self.team.body_size
        near, count = _Neighbourhoods(rollout.neighbours, feedback), 1 + team.slots
        ends = rollout.state[..., self._own], rollout.next_state[..., self._own]
        of_one = self.dynamics.linearise(*ends, rollout.action, rollout.dt, state_unit[self._own])
        identity = torch.eye(size, device=limit.device).repeat(rollout.dt.shape[1], 1, 1)

        def pull_back(step: int, costate: Tensor) -> Tensor:
            by_body = costate.unflatten(-1, (count, size)).transpose(1, 2)
            pulled = by_body.flatten(0, 1) @ near.of_each(step, of_one(step, identity))
            pulled = pulled.unflatten(0, (-1, count)).transpose(1, 2)
            return torch.cat([pulled[..., :size].flatten(2), pulled[..., size:].flatten(2)], -1)

        # A position's spread is that of the arena, but values change within a sensing radius.
        unit = state_unit.view(count, size).clone()
        unit[:, : team.dimensions].clamp_(max=team.sensing_radius)
        of_slots = team.slots * stage.by_action.shape[-1]
        stage = replace(stage, by_action=functional.pad(stage.by_action, (0, of_slots)))
        limit = limit * state_unit / unit.flatten()
        return costates(
            stage, pull_back, rollout.dt, next_gradient, trace, near, limit, rows, near.realign
        )

    def by_own_action(self, rollout: Rollout, gradient: Tensor) -> Tensor:
        """Each agent's own share, plus its share in every neighbourhood that it is in."""
        assert rollout.neighbours is not None
        steps, rows, slots = rollout.neighbours.shape
        shares = gradient.unflatten(-1, (1 + slots, -1))
        whose = rollout.neighbours.where(rollout.neighbours >= 0, rows).view(steps, -1, 1)
        given = shares[:, :, 1:].flatten(1, 2)
        own = functional.pad(shares[:, :, 0], (0, 0, 0, 1))
        return own.scatter_add(1, whose.expand_as(given), given)[:, :-1]
