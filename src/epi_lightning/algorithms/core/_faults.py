"""Catches non-finite values before they reach a weight."""

from collections.abc import Callable

import torch
from torch import Tensor

from epi_lightning._distributed import max_then
from epi_lightning.algorithms.core._rollout import Rollout


class NumericalFault(Exception):
    """Its message names the quantity. Raised on every rank at once."""


def _sum_of_squares(values: Tensor) -> Tensor:
    # One sum costs less than testing each term. Squares also catch what would overflow later.
    flat = values.permute(sorted(range(values.ndim), key=values.stride, reverse=True)).flatten()
    return flat @ flat


def _if_broken(tensors: list[Tensor], refuse: Callable[[int], None]) -> None:
    def receive(flags: Tensor) -> None:
        if flags.any():
            refuse(int(flags.argmax()))

    max_then((~torch.stack(list(map(_sum_of_squares, tensors))).isfinite()).int(), receive)


def require_finite(named: dict[str, Tensor]) -> None:
    """Within `together` it raises at the block's end, before any later update takes effect."""

    def refuse(first: int) -> None:
        raise NumericalFault(list(named)[first])

    _if_broken(list(named.values()), refuse)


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

    def refuse(first: int) -> None:
        if first == len(in_order):
            raise NumericalFault("simulation of every episode")
        for step in range(len(rollout.dt)):
            for name, values in in_order:
                require_finite({name: values[step]})
        raise NumericalFault(in_order[first][0])

    _if_broken([*(values for _, values in in_order), 1 / rollout.valid.sum()], refuse)
