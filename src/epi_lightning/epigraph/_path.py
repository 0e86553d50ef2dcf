"""The state's path through an interval, and where on it each constraint is worst."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from epi_lightning._numerics import peak_fraction

_PANELS = 4

Handicap = Callable[[float], Tensor | float]


class Path(NamedTuple):
    """A cubic from x to x'. A bend is how far one end's rate, times Δt, is off the chord."""

    start: Tensor
    chord: Tensor
    first_bend: Tensor
    last_bend: Tensor

    @classmethod
    def straight(cls, state: Tensor, next_state: Tensor) -> "Path":
        none = torch.zeros_like(state)
        return cls(state, next_state - state, none, none)

    @classmethod
    def with_tangents(
        cls, state: Tensor, next_state: Tensor, first: Tensor, last: Tensor, limit: Tensor
    ) -> "Path":
        """A stiff component's rate says nothing of its path, so a bend is at most `limit` [d]."""
        chord = next_state - state
        bends = (bend.nan_to_num().clamp(-limit, limit) for bend in (first - chord, chord - last))
        return cls(state, chord, *bends)

    def at(self, share: Tensor | float) -> Tensor:
        bend = self.first_bend.lerp(self.last_bend, share)
        return self.start + share * (self.chord + (1 - share) * bend)


class Peak(NamedTuple):
    """Where each c is worst: c and how far through the interval [..., heads], and ∇c [..., d]."""

    value: Tensor
    share: Tensor
    gradient: Tensor


def worst_on_path(
    constraints: Callable[[Tensor], Tensor],
    own_constraint: Callable[[Tensor], Tensor],
    path: Path,
    handicap: Handicap = lambda share: 0.0,
) -> Peak:
    """Where c, plus the `handicap` of that share of the interval, is greatest."""
    with torch.no_grad():
        shares = [i / _PANELS for i in range(_PANELS + 1)]
        values = torch.stack([constraints(path.at(s)) + handicap(s) for s in shares])
        share = torch.from_numpy(peak_fraction(values.cpu().numpy())).to(values)[..., None]
    with torch.enable_grad():
        points = Path(*(part[..., None, :] for part in path)).at(share).requires_grad_()
        value = own_constraint(points)
        (gradient,) = torch.autograd.grad(value.sum(), points)
    return Peak(value.detach(), share[..., 0], gradient)
