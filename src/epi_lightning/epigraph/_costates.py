"""Value-gradient iteration, carried backwards along whole rollouts.

A head is one value function: the return, or one agent's constraint. Over an interval each obeys
V(x) = r(x, u, x') + carry * V(x'), so one recursion serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# (step, p [episodes, heads, d]) to p times the Jacobian of the rate (x' - x) / Δt in (x, u).
PullBack = Callable[[int, Tensor], Tensor]

# (step, the gradients in the state and in the applied action with the loop open, and how much of
# the next step is carried) to the gradients in the state and in the decision with it closed.
Feedback = Callable[[int, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Stepwise(Protocol):
    """A tensor whose first axis is the step, or whatever builds each step's part when asked."""

    def __getitem__(self, step: int, /) -> Tensor: ...


@dataclass
class Stage:
    """r's derivatives [steps, episodes, heads, size], and `carry` [steps, episodes, heads]."""

    by_state: Tensor
    by_next_state: Tensor
    by_action: Tensor
    carry: Tensor

    def beside(self, other: "Stage") -> "Stage":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Stage(*(torch.cat(pair, 2) for pair in pairs))


def return_stage(by_middle: Tensor, by_action: Tensor, duration: Tensor, carry: Tensor) -> Stage:
    """For r = duration * l((x + x') / 2, u), given l's derivatives [steps, episodes, size]."""
    duration = duration[..., None, None]
    half = duration * by_middle[:, :, None] / 2
    return Stage(half, half, duration * by_action[:, :, None], carry[..., None])


def constraint_stage(gradient: Tensor, fraction: Tensor, carry: Tensor, actions: int) -> Stage:
    """For the running maximum, given ∇c at `fraction` of the way from x to x'.

    `carry` is the share of the maximum that lies in later intervals.
    """
    weighted = (1 - carry)[..., None] * gradient
    later = fraction[..., None] * weighted
    return Stage(weighted - later, later, gradient.new_zeros(*carry.shape, actions), carry)


def costates(
    stage: Stage,
    pull_back: PullBack,
    dt: Tensor,
    next_gradient: Tensor,
    trace: Tensor,
    feedback: Stepwise | Feedback,
    limit: Tensor,
    realign: Callable[[int, Tensor], Tensor] = lambda step, costate: costate,
) -> tuple[Tensor, Tensor]:
    """Each head's ∇V [steps, episodes, heads, d] and ∂H/∂u [steps, episodes, heads, actions].

    The gradient at x' is `trace` [steps, episodes, heads] parts the next step's costate and the
    rest the critic's `next_gradient`; `trace` must be 0 at an episode's end. A trace of 0 is the
    paper's single step. `feedback` [steps, episodes, actions, d] is the policy's Jacobian,
    unless the loop has a state of its own.
    A long product of Jacobians can grow without bound, so a costate is shortened to fit the
    ellipsoid whose half-axes are `limit` [heads, d]. Where a state's components change places
    between steps, `realign` puts the next step's costate into this step's order.
    """
    states = next_gradient.shape[-1]
    carried = (stage.carry * trace)[..., None]
    arriving = stage.by_next_state + (stage.carry[..., None] - carried) * next_gradient
    interval = dt[..., None, None]
    costate, excess = torch.zeros_like(arriving[0]), torch.ones_like(carried[0])
    by_state, by_action = [], []
    for step in reversed(range(len(dt))):
        later = torch.addcmul(arriving[step], carried[step], realign(step, costate))
        pulled = pull_back(step, later) * interval[step]
        of_action = stage.by_action[step] + pulled[..., states:]
        open_loop = stage.by_state[step] + later + pulled[..., :states]
        if callable(feedback):
            costate, of_action = feedback(step, open_loop, of_action, carried[step] / excess)
        else:
            costate = torch.baddbmm(open_loop, of_action, feedback[step])
        excess = torch.linalg.vector_norm(costate / limit, dim=-1, keepdim=True).clamp_(min=1)
        costate /= excess
        by_state.append(costate)
        by_action.append(of_action)
    return torch.stack(by_state[::-1]), torch.stack(by_action[::-1]) / interval
