"""A safety filter: it passes a proposed action while its fallback could still keep clear after it.

The worst c to come, if an action is held now and the fallback follows, is learned as the greatest
of a few affine functions of that action. So the safe actions are a polytope, whose faces one pass
of a network gives, and the fallback's own action always lies in it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from epi_lightning._controls import as_controls, shaped_as
from epi_lightning._errors import EpiError
from epi_lightning._levels import on_levels, stairs
from epi_lightning._problem import Problem
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._policy import Decided, Policy

FACES = 2  # of each constraint, so that it may bound a control on both sides
SLACK = 5e-6  # of an action: a proposal that is on its bound may round to just past it
TINY = 1e-12
TOLERANCE = 0.02  # of the margin. Without it, a face that has no room would make the move jump.
_FIRST_MARGIN = 0.2
_MOST_PROJECTIONS = 7


class Filtered(NamedTuple):
    action: Tensor  # [batch, agents, action_dim]
    memory: Tensor
    stepped_in: Tensor  # [batch]
    constraint_value: Tensor  # [batch, constraints], after the proposal, in each one's unit


class InLoop(NamedTuple):
    """The memory of a guard and its controller together."""

    filtered: Filtered
    proposal: Tensor
    of_controller: Any


class Guard(nn.Module):
    """`forward` is the filter. `step` closes it around the `controller`, as a policy."""

    stepwise = True
    unit: Tensor  # a deviation of each c
    margin: Tensor  # in that unit

    def __init__(self, task: Problem, fallback: Policy, hidden: Sequence[int]) -> None:
        super().__init__()
        self.fallback, self.mean_dt = fallback, task.mean_dt
        self.projections = min(2 * sum(task.action_sizes) - 1, _MOST_PROJECTIONS)
        self.shape = task.constraints, FACES, 1 + task.joint_action_dim
        inputs = task.agents * (fallback.normaliser.mean.shape[-1] + 1)
        outputs = task.constraints * FACES * self.shape[-1]
        self.network = StackedMLP(1, inputs, hidden, outputs, fallback.network.activation)
        self.register_buffer("unit", torch.ones(task.constraints))
        self.register_buffer("margin", torch.full((task.constraints,), _FIRST_MARGIN))
        self.controller: Any = None  # only where its task has been opened

    def faces(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Their values [batch, constraints, faces] at the fallback's action, and their slopes."""
        output = self.network(features.flatten(1)[None])[0].unflatten(-1, self.shape)
        return output[..., 0], output[..., 1:] * self.fallback.used.flatten()

    def forward(self, observation: Tensor, dt: Tensor, memory: Tensor, wish: Tensor) -> Filtered:
        """`wish` is the proposed action. Where the guard does not step in, it is given back."""
        return self.filter(self.fallback.decide(observation, dt, memory), memory, wish)

    def filter(self, decided: Decided, memory: Tensor, wish: Tensor) -> Filtered:
        fallback, own, shape = self.fallback, decided.action, decided.action.shape[1:]
        values, slopes = self.faces(decided.features)
        asked = wish.where(fallback.used > 0, 0.0)
        is_finite = asked.isfinite().flatten(1).all(1)
        near = decided.allowed(asked, fallback)
        move = (near.where(is_finite[:, None, None], own) - own).flatten(1)
        rise = (slopes * move[:, None, None]).sum(-1)
        # No face asks for more than the fallback achieves.
        room = (-self.margin[:, None] - values).clamp(min=0)
        # From half the margin on, the fallback takes over: errors must not add up beyond that.
        trust = (-2 * values / self.margin[:, None]).flatten(1).amin(1).clamp(0, 1)
        passes = is_finite & (trust >= 1) & (rise <= room).flatten(1).all(1)
        passes = passes & ((near - asked).abs() <= SLACK).flatten(1).all(1)

        spare = (TOLERANCE * self.margin[:, None]).expand(-1, FACES).flatten()
        slopes, room = slopes.flatten(1, 2), room.flatten(1)
        if torch.compiler.is_exporting():
            move = projected(move, slopes, room, spare, self.projections)
        elif len(rows := (~passes).nonzero()[:, 0]):  # the same, at a fraction of the cost
            move[rows] = projected(move[rows], slopes[rows], room[rows], spare, self.projections)
        move = move * trust[:, None]
        action = fallback.on_levels(own + move.unflatten(1, shape))
        if fallback.stairs is not None:
            rounded = (slopes * (action - own).flatten(1)[:, None]).sum(-1)
            action = action.where((rounded <= room + 2 * spare).all(1)[:, None, None], own)
        sound = own.isfinite().flatten(1).all(1)
        passes, sound = passes & sound, sound[:, None, None]
        action = asked.where(passes[:, None, None], action).where(sound, torch.nan)
        later = fallback.with_action(decided.memory, action).where(sound, memory)
        return Filtered(action, later, ~passes, (values + rise).amax(-1) * self.unit)

    def step(self, obs: Tensor, dt: Tensor, memory: InLoop | None = None) -> tuple[Tensor, InLoop]:
        if self.controller is None:
            raise EpiError("a guard runs only beside its controller, which was not opened here")
        own = memory.filtered.memory if memory else self.fallback.blank_memory(len(obs))
        proposal, theirs = self.controller.step(obs, dt, memory.of_controller if memory else None)
        filtered = self(obs, dt, own, proposal)
        theirs = self.controller.track(filtered.action, theirs)
        return filtered.action, InLoop(filtered, proposal, theirs)


class SafetyFilter(nn.Module):
    """A guard as it is deployed. It takes and gives controls in their own units."""

    low: Tensor
    high: Tensor
    levels: Tensor

    def __init__(self, guard: Guard, task: Problem) -> None:
        super().__init__()
        self.guard, used = guard, guard.fallback.used > 0
        for name, ends in (("low", task.control_low), ("high", task.control_high)):
            ends_of_each = torch.tensor(ends, dtype=torch.float64)
            self.register_buffer(name, used.double().masked_scatter(used, ends_of_each))
        levels = stairs(task.control_levels, task.action_sizes, physical=True)
        self.register_buffer("levels", torch.from_numpy(levels))

    def action_of(self, controls: Tensor) -> Tensor:
        centre, reach = (self.low + self.high) / 2, (self.high - self.low) / 2
        return ((controls - centre) / reach.where(reach > 0, 1.0)).to(self.guard.unit)

    def forward(
        self, observation: Tensor, dt: Tensor, memory: Tensor, proposed: Tensor
    ) -> tuple[Tensor, ...]:
        """The controls, the next memory, whether it stepped in, and the constraint values."""
        seen = (torch.as_tensor(it).to(self.guard.unit) for it in (observation, dt))
        action, later, stepped_in, value = self.guard(*seen, memory, self.action_of(proposed))
        own = (self.low + self.high) / 2 + (self.high - self.low) / 2 * action
        own = on_levels(own.maximum(self.low).minimum(self.high), self.levels, torch.where)
        controls = own.to(proposed).where(stepped_in[:, None, None], proposed)
        return controls, later, stepped_in, value

    def reset(self, acting: Any = None) -> Tensor | None:
        if acting is None:
            return None
        fallback = self.guard.fallback
        return fallback.memory_before(self.action_of(as_controls(acting, fallback.used > 0)))

    def step(
        self, obs: Any, dt: Any, memory: Tensor | None = None, proposed: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The controls, in the shape and type of those `proposed`, and the next memory.

        `stepped_in` [batch] and `constraint_value` [batch, constraints] then tell of this decision.
        """
        if proposed is None:
            raise EpiError(
                "this policy is a guard. Call `policy.step(obs, dt, memory, proposed=controls)`, "
                "with controls of NaN if the controller has none."
            )
        fallback, used = self.guard.fallback, self.guard.fallback.used > 0
        memory = fallback.blank_memory(len(obs)) if memory is None else memory
        padded = as_controls(proposed, used, len(obs), "the proposed controls")
        controls, later, self.stepped_in, self.constraint_value = self(obs, dt, memory, padded)
        return shaped_as(proposed, controls, used), later


def projected(move: Tensor, slopes: Tensor, room: Tensor, spare: Tensor, times: int) -> Tensor:
    """A point near `move` [batch, m] at which `slopes @ move <= room`, as holds at 0.

    It projects on the most broken face so many `times`, and shortens the move if more than
    `spare` is left. Each control only goes towards the fallback's, so a wrong slope does no harm.
    """
    low, high = move.clamp(max=0), move.clamp(min=0)
    for _ in range(times):
        excess, face = ((slopes * move[:, None]).sum(-1) - room).max(1, keepdim=True)
        slope = slopes.gather(1, face[..., None].expand(-1, -1, move.shape[1]))[:, 0]
        slope = slope.where(torch.where(slope > 0, move - low, high - move) > 0, 0.0)
        # A clamp, since ONNX's optimiser takes so small a term of a sum for 0.
        step = excess.clamp(min=0) / slope.square().sum(1, keepdim=True).clamp(min=TINY)
        move = (move - step * slope).maximum(low).minimum(high)
    rise, room = (slopes * move[:, None]).sum(-1), room + spare
    return move * (room / rise.maximum(room)).amin(1, keepdim=True)
