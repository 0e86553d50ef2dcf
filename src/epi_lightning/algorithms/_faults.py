"""Catches non-finite values before they reach a weight."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import max_over_ranks
from epi_lightning.algorithms._rollout import Rollout

A = TypeVar("A")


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
    try:
        require_finite({str(index): values for index, (_, values) in enumerate(in_order)})
    except NumericalFault as fault:
        for step in range(len(rollout.dt)):
            for name, values in in_order:
                require_finite({name: values[step]})
        raise NumericalFault(in_order[int(str(fault))][0]) from None
    require_finite({"simulation of every episode": 1 / rollout.valid.sum()})


def guarded(
    step: Callable[[A, TensorDictBase], dict[str, Any]],
) -> Callable[[A, TensorDictBase], dict[str, Any]]:
    """Make a `training_step` return {"fault": quantity} when it meets a non-finite value."""

    @functools.wraps(step)
    def guarded_step(self: A, batch: TensorDictBase) -> dict[str, Any]:
        try:
            return step(self, batch)
        except NumericalFault as fault:
            return {"fault": str(fault)}

    return guarded_step
