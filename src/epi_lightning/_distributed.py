"""Reductions over ranks. With one process they change nothing.

Every rank must make the same calls in the same order, so branch only on reduced values.
"""

from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def _reduce(values: Tensor, operation: Any) -> Tensor:
    if world_size() > 1:
        values = values.detach().clone().contiguous()
        dist.all_reduce(values, operation)
    return values


def sum_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, dist.ReduceOp.SUM)


def max_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, dist.ReduceOp.MAX)


def min_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, dist.ReduceOp.MIN)


def mean_over_ranks(values: Tensor) -> Tensor:
    return values if world_size() == 1 else sum_over_ranks(values) / world_size()


def gather(item: T) -> list[T]:
    """Every rank's item, in rank order."""
    items = [item] * world_size()
    if world_size() > 1:
        dist.all_gather_object(items, item)
    return items
