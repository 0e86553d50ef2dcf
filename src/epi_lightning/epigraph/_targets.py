"""Value targets along rollouts. Time is the first axis, and `last` marks an episode's end."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from epi_lightning.epigraph._lanes import as_array


@np.errstate(all="ignore")
def _backwards(join: Callable[..., np.ndarray], own: Tensor, link: Tensor) -> Tensor:
    """Each step's join(own, link, the next step's result). NumPy's small steps cost less."""
    rows, links = as_array(own).copy(), as_array(link.to(own).expand_as(own))
    for step in reversed(range(len(rows) - 1)):
        rows[step] = join(rows[step], links[step], rows[step + 1])
    return torch.from_numpy(rows).to(own)


def discounted_time(dt: Tensor, log_discount: float) -> Tensor:
    """The integral of γ^t over an interval."""
    return torch.expm1(log_discount * dt) / log_discount


def return_targets(
    cost: Tensor, decay: Tensor, next_value: Tensor, trace: Tensor, last: Tensor
) -> Tensor:
    """λ-returns G = cost + decay * ((1 - λ) V' + λ G'), with G' = V' at an episode's end.

    All are [steps, episodes]. After a termination, pass the terminal value as `next_value`.
    """
    carried = decay * trace * ~last
    targets = cost + (decay - carried) * next_value
    return _backwards(lambda own, share, later: own + share * later, targets, carried)


def constraint_targets(worst: Tensor, decay: Tensor, last: Tensor) -> Tensor:
    """The discounted running maximum G = (1 - decay) c + decay * max(c, G').

    `worst` [steps, episodes, constraints] is each interval's maximum. No critic is bootstrapped:
    a maximum would keep its every overestimate.
    """
    carried = (decay * ~last)[..., None]
    return _backwards(lambda c, share, later: c + share * np.maximum(later - c, 0), worst, carried)


def later_share(worst: Tensor, softness: Tensor, last: Tensor) -> Tensor:
    """How much of the soft maximum of c, from each interval on, lies after that interval.

    The soft maximum is softness * ln Σ exp(c / softness). A hard one would put a constraint's whole
    gradient on one instant, though a path may run along it for most of an episode. Past the
    limit, intervals weigh as their violations do, so that all of them are mended at once.
    """
    levels = worst / softness
    levels = levels.where(levels < 0, levels.log1p())
    cut = torch.where(last, -torch.inf, 0.0)[..., None]
    onwards = _backwards(lambda own, end, later: np.logaddexp(own, later + end), levels, cut)
    later = torch.cat([onwards[1:] + cut[:-1], torch.full_like(levels[:1], -torch.inf)])
    return (later - levels).sigmoid()


def time_until(flags: Tensor, dt: Tensor, last: Tensor) -> Tensor:
    """Seconds until each of `flags` [steps, episodes, any] is next set in its episode, or inf."""
    waits = torch.where(flags, 0.0, torch.inf)
    gaps = torch.where(last, torch.inf, dt)[..., None]
    return _backwards(lambda own, gap, later: np.minimum(own, gap + later), waits, gaps)


def epigraph_returns(
    cost: Tensor,
    constraint: Tensor,
    next_return: Tensor,
    next_constraint: Tensor,
    decay: Tensor,
    last: Tensor,
    trace: float,
    total: Callable[[int, Tensor, Tensor], Tensor],
    constraint_decay: Tensor | None = None,
) -> list[Tensor]:
    """λ-mixtures of the n-step return, the n-step running maximum, and `total` of the two.

    A maximum does not commute with the mixture, so every n is carried. The first four arguments
    are [steps, episodes, 1 or agents].
    """
    mixed, held = [], decay if constraint_decay is None else constraint_decay
    returns, maxima = next_return[-1:][:0], next_constraint[-1:][:0]  # [n, episodes, ...]
    weights = decay.new_ones(0, 1, 1)
    for step in reversed(range(len(cost))):
        ended, kept = last[step, :, None], decay[step, :, None]
        returns = torch.cat([next_return[step, None], next_return[step].where(ended, returns)])
        maxima = torch.cat(
            [next_constraint[step, None], next_constraint[step].where(ended, maxima)]
        )
        returns = cost[step] + kept * returns
        maxima = constraint[step] + held[step, :, None] * (maxima - constraint[step]).clamp(min=0)
        weights = torch.cat([1 - trace * weights.sum(0, keepdim=True), trace * weights])
        mixed.append(
            [(weights * x).sum(0) for x in (returns, maxima, total(step, returns, maxima))]
        )
    return [torch.stack(column) for column in zip(*reversed(mixed), strict=True)]
