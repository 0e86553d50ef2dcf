"""Value-gradient iteration, carried backwards along whole rollouts.

A head is one value function: the return, or one agent's constraint. Over an interval each obeys
V(x) = r(x, u, x') + carry * V(x'), so one recursion serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from epi_lightning._compiled import compiled
from epi_lightning._problem import Slopes
from epi_lightning.epigraph._lanes import (
    as_array,
    episodes_last,
    every_entry,
    from_lanes,
    select,
    to_lanes,
)

# (step, p [episodes, heads, d]) to p times the Jacobian of the rate (x' - x) / Δt in (x, u).
PullBack = Callable[[int, Tensor], Tensor]

# (step, the gradients in the state and in the applied action with the loop open, and how much of
# the next step is carried) to the gradients in the state and in the decision with it closed.
# Gradients are [size, heads, episodes], and may be changed in place.
Feedback = Callable[[int, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Stepwise(Protocol):
    """A tensor whose first axis is the step, or whatever builds each step's part when asked."""

    def __getitem__(self, step: int, /) -> Tensor: ...


@dataclass
class Motion:
    """A `PullBack` that the recursion can call without tensors."""

    # (step, p [d, heads, episodes]) to p times the Jacobian of x' - x in (x, u).
    pulled: Callable[[int, np.ndarray], np.ndarray]
    dt: Tensor

    def __call__(self, step: int, costate: Tensor) -> Tensor:
        pulled = from_lanes(self.pulled(step, to_lanes(costate)), costate)
        return pulled / self.dt[step, :, None, None]


@dataclass
class Stage:
    """r's derivatives [steps, episodes, heads, size], and `carry` [steps, episodes, heads].

    With `entries`, their heads and components, those in the states are [steps, episodes, entries].
    `by_action` may be for the first few heads alone.
    """

    by_state: Tensor
    by_next_state: Tensor
    by_action: Tensor
    carry: Tensor
    entries: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.entries or every_entry(*self.by_state.shape[2:])

    def of_critics_alone(self) -> "Stage":
        """With no slope in a state, and with all of each constraint's maximum still to come."""
        none, carry = torch.zeros_like(self.by_state), torch.ones_like(self.carry)
        carry[..., 0] = self.carry[..., 0]
        return Stage(none, none, self.by_action, carry, self.entries)

    def beside(self, other: "Stage") -> "Stage":
        heads, columns = self.places
        more_heads, more_columns = other.places
        return Stage(
            torch.cat([self.by_state.flatten(2), other.by_state.flatten(2)], 2),
            torch.cat([self.by_next_state.flatten(2), other.by_next_state.flatten(2)], 2),
            torch.cat([self.by_action, other.by_action], 2),
            torch.cat([self.carry, other.carry], 2),
            (
                np.concatenate([heads, more_heads + self.carry.shape[2]]),
                np.concatenate([columns, more_columns]),
            ),
        )


def return_stage(by_middle: Tensor, by_action: Tensor, duration: Tensor, carry: Tensor) -> Stage:
    """For r = duration * l((x + x') / 2, u), given l's derivatives [steps, episodes, size]."""
    duration = duration[..., None, None]
    half = duration / 2 * by_middle[:, :, None]
    return Stage(half, half, duration * by_action[:, :, None], carry[..., None])


def constraint_stage(gradient: Slopes, fraction: Tensor, carry: Tensor, actions: int) -> Stage:
    """For the running maximum, given ∇c at `fraction` of the way from x to x'.

    `carry` is the share of the maximum that lies in later intervals.
    """
    heads, columns, values = gradient
    weighted = select(1 - carry, heads) * values
    later = select(fraction, heads) * weighted
    none = values.new_zeros(*carry.shape[:2], 0, actions)
    return Stage(weighted - later, later, none, carry, (heads, columns))


@compiled
def _add_entries(
    heads: np.ndarray, columns: np.ndarray, values: np.ndarray, costate: np.ndarray
) -> None:
    for entry in range(len(heads)):
        head, column = heads[entry], columns[entry]
        for episode in range(len(values)):
            costate[column, head, episode] += values[episode, entry]


@compiled
def _shorten(costate: np.ndarray, inverse_limit: np.ndarray, share: np.ndarray) -> None:
    """In place, to the `share` [heads, episodes] of its length that fits."""
    states, heads, episodes = costate.shape
    for head in range(heads):
        for episode in range(episodes):
            share[head, episode] = 0
        for column in range(states):
            scale = inverse_limit[head, column]
            for episode in range(episodes):
                part = scale * costate[column, head, episode]
                share[head, episode] += part * part
        for episode in range(episodes):
            length = np.sqrt(share[head, episode])
            share[head, episode] = np.float32(1) if length <= 1 else np.float32(1) / length
        for column in range(states):
            for episode in range(episodes):
                costate[column, head, episode] *= share[head, episode]


def _by_step(rows: np.ndarray, dt: Tensor) -> list[tuple[np.ndarray, np.ndarray] | None]:
    """For each step that has any of these transitions: their places in `rows`, and episodes."""
    order = rows.argsort(kind="stable")
    steps, episodes = np.divmod(rows[order], dt.shape[1])
    ends = steps.searchsorted(np.arange(len(dt) + 1)).tolist()
    spans = map(slice, ends, ends[1:])
    return [(order[it], episodes[it]) if it.stop > it.start else None for it in spans]


@np.errstate(all="ignore")
def costates(
    stage: Stage,
    pull_back: PullBack,
    dt: Tensor,
    next_gradient: Tensor,
    trace: Tensor,
    feedback: Stepwise | Feedback,
    limit: Tensor,
    rows: Tensor | None = None,
    realign: Callable[[int, Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Each head's ∇V [steps, episodes, heads, d] and ∂H/∂u [steps, episodes, heads, actions].

    Given `rows`, indices of the flattened transitions, ∇V is kept for those alone.
    The gradient at x' is `trace` [steps, episodes, heads] parts the next step's costate and the
    rest the critic's `next_gradient`, which is [transitions, heads, d] for those with a trace
    under 1. `trace` must be 0 at an episode's end. A trace of 0 is the paper's single step.
    `feedback` [steps, episodes, actions, d] is the policy's Jacobian, or else it is a loop.
    A long product of Jacobians can grow without bound, so a costate is shortened to fit the
    ellipsoid whose half-axes are `limit` [heads, d]. Where a state's components change places
    between steps, `realign` puts the next step's costate into this step's order.
    """
    (steps, episodes, heads), states = stage.carry.shape, next_gradient.shape[-1]
    carried, read = stage.carry * trace, (trace < 1).any(-1)
    of_critic = as_array((stage.carry - carried)[read][..., None] * next_gradient)
    reading = _by_step(np.flatnonzero(as_array(read)), dt)
    wanted = np.arange(steps * episodes) if rows is None else as_array(rows)
    keeping, places, carries = _by_step(wanted, dt), stage.places, episodes_last(carried)
    by_state, by_next_state = (
        as_array(it.flatten(2)) for it in (stage.by_state, stage.by_next_state)
    )
    by_action = episodes_last(stage.by_action.transpose(2, 3))
    inverse_limit, kind = as_array((1 / limit).expand(heads, states)), by_state.dtype

    kept = np.empty((len(wanted), heads, states), kind)
    by_decision = np.empty((steps, by_action.shape[1], heads, episodes), kind)
    costate, share = np.zeros((states, heads, episodes), kind), np.ones((heads, episodes), kind)
    for step in reversed(range(steps)):
        if realign:
            costate = to_lanes(realign(step, from_lanes(costate, carried)))
        costate *= carries[step]
        _add_entries(*places, by_next_state[step], costate)
        if some := reading[step]:
            costate[..., some[1]] += of_critic[some[0]].T
        if isinstance(pull_back, Motion):
            pulled = pull_back.pulled(step, costate)
        else:
            rate = pull_back(step, from_lanes(costate, carried))
            pulled = to_lanes(rate * dt[step, :, None, None])
        costate += pulled[:states]
        _add_entries(*places, by_state[step], costate)
        of_action = pulled[states:]
        of_action[:, : by_action.shape[2]] += by_action[step]
        if callable(feedback):
            costate, of_action = feedback(step, costate, of_action, carries[step] * share)
        else:
            costate += to_lanes(torch.bmm(from_lanes(of_action, carried), feedback[step]))
        _shorten(costate, inverse_limit, share)
        by_decision[step] = of_action
        if some := keeping[step]:
            kept[some[0]] = costate.T[some[1]]
    by_decision /= as_array(dt)[:, None, None]
    found = torch.from_numpy(kept).to(carried)
    of_actions = torch.from_numpy(by_decision).to(carried).permute(0, 3, 2, 1)
    return found.unflatten(0, dt.shape) if rows is None else found, of_actions
