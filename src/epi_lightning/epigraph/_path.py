"""The state's path through an interval, and where on it each constraint is worst."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from epi_lightning._numerics import peak_fraction
from epi_lightning._problem import Slopes, SparseConstraint
from epi_lightning.epigraph._lanes import every_entry, select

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
    """Where each c is worst: c and how far through the interval [..., heads], and ∇c there."""

    value: Tensor
    share: Tensor
    gradient: Slopes


def worst_on_path(
    constraints: Callable[[Tensor], Tensor],
    own_constraint: Callable[[Tensor], Tensor] | SparseConstraint,
    path: Path,
    handicap: Handicap = lambda share: 0.0,
) -> Peak:
    """Where c, plus the `handicap` of that share of the interval, is greatest."""
    with torch.no_grad():
        shares = [i / _PANELS for i in range(_PANELS + 1)]
        points = path.start, *map(path.at, shares[1:-1]), path.start + path.chord
        values = torch.stack(
            [constraints(x) + handicap(s) for x, s in zip(points, shares, strict=True)]
        )
        share = torch.from_numpy(peak_fraction(values.cpu().numpy())).to(values)
        if isinstance(own_constraint, SparseConstraint):
            rows, columns, function = own_constraint
            worst = Path(*(select(part, columns) for part in path)).at(select(share, rows))
        else:
            worst = Path(*(part[..., None, :] for part in path)).at(share[..., None])
            (rows, columns), function = every_entry(*worst.shape[-2:]), own_constraint
    with torch.enable_grad():
        value = function(worst.requires_grad_())
        (gradient,) = torch.autograd.grad(value.sum(), worst)
    return Peak(value.detach(), share, Slopes(rows, columns, gradient.flatten(share.ndim - 1)))
