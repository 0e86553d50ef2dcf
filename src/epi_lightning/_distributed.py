"""Reductions over ranks. With one process they change nothing.

Every rank must make the same calls in the same order, so branch only on reduced values.
"""

from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from epi_lightning._hub import Hub

T = TypeVar("T")

_COMBINE: dict[str, Any] = {"SUM": torch.add, "MAX": torch.maximum, "MIN": torch.minimum}
_hub: Hub | None = None


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def open_hub(timeout: float) -> None:
    """Reduce CPU tensors without the process group, if all its ranks share this machine."""
    global _hub
    _hub = Hub.connect(gather, timeout)


def leave_ranks() -> None:
    global _hub
    if _hub:
        _hub.close()
        _hub = None
    if dist.is_initialized():
        dist.destroy_process_group()


def _reduce(values: Tensor, operation: str) -> Tensor:
    if world_size() > 1:
        values = values.detach().clone(memory_format=torch.contiguous_format)
        if _hub and values.is_cpu:
            _hub.all_reduce(values, _COMBINE[operation])
        else:
            dist.all_reduce(values, getattr(dist.ReduceOp, operation))
    return values


def sum_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, "SUM")


def max_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, "MAX")


def min_over_ranks(values: Tensor) -> Tensor:
    return _reduce(values, "MIN")


def mean_over_ranks(values: Tensor) -> Tensor:
    return values if world_size() == 1 else sum_over_ranks(values) / world_size()


def gather(item: T) -> list[T]:
    """Every rank's item, in rank order."""
    items = [item] * world_size()
    if world_size() > 1:
        dist.all_gather_object(items, item)
    return items
