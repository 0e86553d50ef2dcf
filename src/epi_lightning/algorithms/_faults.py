"""Catches non-finite values before they reach a weight."""

import torch
from torch import Tensor

from epi_lightning._distributed import max_over_ranks
from epi_lightning.algorithms._rollout import Rollout

_ALL_DIVERGED = "simulation of every episode"


class NumericalFault(Exception):
    """Its message names the quantity. Raised on every rank at once."""


def _broken(values: Tensor) -> Tensor:
    # One sum costs less than testing each term. Squares also catch what would overflow later.
    return ~values.square().sum().isfinite()


def require_finite(named: dict[str, Tensor]) -> None:
    broken = torch.stack([_broken(values) for values in named.values()])
    for name, flag in zip(named, max_over_ranks(broken.int()).tolist(), strict=True):
        if flag:
            raise NumericalFault(name)


def require_finite_rollout(rollout: Rollout) -> None:
    """Names the quantity that broke first, as each one spreads to the others."""
    in_order = [
        ("observation", rollout.observation),
        ("state", rollout.state),
        ("action", rollout.sample),
        ("observation", rollout.next_observation),
        ("state", rollout.next_state),
        ("cost", rollout.cost_rate),
        ("constraint", rollout.constraint),
        ("constraint", rollout.constraint_at_start),
    ]
    named = {str(index): values for index, (_, values) in enumerate(in_order)}
    try:
        require_finite(named | {_ALL_DIVERGED: 1 / rollout.valid.sum()})
    except NumericalFault as fault:
        if str(fault) == _ALL_DIVERGED:
            raise
        for step in range(len(rollout.dt)):
            for name, values in in_order:
                require_finite({name: values[step]})
        raise NumericalFault(in_order[int(str(fault))][0]) from None
