"""Value targets along rollouts. Time is the first axis, and `last` marks an episode's end."""

from collections.abc import Callable

import torch
from torch import Tensor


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
    rows, factors = targets.unbind(), carried.unbind()
    for step in reversed(range(len(rows) - 1)):
        rows[step].addcmul_(factors[step], rows[step + 1])
    return targets


def constraint_targets(worst: Tensor, decay: Tensor, last: Tensor) -> Tensor:
    """The discounted running maximum G = (1 - decay) c + decay * max(c, G').

    `worst` [steps, episodes, constraints] is each interval's maximum. No critic is bootstrapped:
    a maximum would keep its every overestimate.
    """
    targets = worst.clone()
    carried = (decay * ~last)[..., None]
    rows, factors = targets.unbind(), carried.unbind()
    for step in reversed(range(len(rows) - 1)):
        rows[step].addcmul_(factors[step], (rows[step + 1] - rows[step]).clamp_(min=0))
    return targets


def later_share(worst: Tensor, softness: Tensor, last: Tensor) -> Tensor:
    """How much of the soft maximum of c, from each interval on, lies after that interval.

    The soft maximum is softness * ln Σ exp(c / softness). A hard one would put a constraint's whole
    gradient on one instant, though a path may run along it for most of an episode.
    """
    levels = worst / softness
    later = torch.full_like(levels, -torch.inf)
    cut = torch.where(last, -torch.inf, 0.0)[..., None]
    for step in reversed(range(len(levels) - 1)):
        later[step] = torch.logaddexp(levels[step + 1], later[step + 1]) + cut[step]
    return (later - levels).sigmoid()


def time_until(flags: Tensor, dt: Tensor, last: Tensor) -> Tensor:
    """Seconds until each of `flags` [steps, episodes, any] is next set in its episode, or inf."""
    waits = torch.where(flags, 0.0, torch.inf)
    if flags.any():
        gaps = torch.where(last, torch.inf, dt)[..., None]
        for step in reversed(range(len(waits) - 1)):
            waits[step] = torch.minimum(waits[step], gaps[step] + waits[step + 1])
    return waits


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
