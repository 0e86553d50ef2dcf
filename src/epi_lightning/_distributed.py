"""Reductions over ranks. With one process they change nothing.

Every rank must make the same calls in the same order, so branch only on reduced values. A
reduction costs its latency, whatever its size: make few, with `together`.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class _Request(NamedTuple):
    values: Tensor
    is_maximum: bool
    receive: Callable[[Tensor], Any]


_waiting: ContextVar[list[_Request] | None] = ContextVar("waiting", default=None)


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def own_rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def leave_ranks() -> None:
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


def _reduce(values: Tensor, operation: str) -> Tensor:
    if world_size() > 1:
        values = values.detach().clone(memory_format=torch.contiguous_format)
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


def _serve(requests: list[_Request]) -> None:
    reduced = [request.values for request in requests]
    if requests and world_size() > 1:
        # A maximum travels in a sum too: each rank fills its own row, and leaves the rest 0.
        parts = []
        for values, is_maximum, _ in requests:
            rows = values.new_zeros(world_size() if is_maximum else 1, values.numel()).double()
            rows[own_rank() if is_maximum else 0] = values.flatten()
            parts.append(rows)
        sums = sum_over_ranks(torch.cat([part.flatten() for part in parts]))
        pieces = sums.split([part.numel() for part in parts])
        reduced = [
            piece.view_as(part).amax(0).view(values.shape).to(values.dtype)
            for piece, part, values in zip(pieces, parts, reduced, strict=True)
        ]
    for request, values in zip(requests, reduced, strict=True):
        request.receive(values)


def _ask(request: _Request) -> None:
    if (waiting := _waiting.get()) is None:
        _serve([request])
    else:
        waiting.append(request)


def sum_then(values: Tensor, receive: Callable[[Tensor], Any]) -> None:
    """Give `receive` the ranks' sum: at once, or when the enclosing `together` ends."""
    _ask(_Request(values.detach(), False, receive))


def max_then(values: Tensor, receive: Callable[[Tensor], Any]) -> None:
    """As `sum_then`, for the ranks' maximum."""
    _ask(_Request(values.detach(), True, receive))


def _among_zeros(rows: Tensor) -> Tensor:
    places = rows.new_zeros(world_size(), *rows.shape)
    places[own_rank()] = rows.detach()
    return places.flatten(0, 1)


def joined(rows: Tensor) -> Tensor:
    """Every rank's equally many rows, in rank order."""
    return sum_over_ranks(_among_zeros(rows))


def join_then(rows: Tensor, receive: Callable[[Tensor], Any]) -> None:
    """As `sum_then`, for what `joined` gives."""
    sum_then(_among_zeros(rows), receive)


@contextmanager
def together() -> Iterator[None]:
    """Every `sum_then` and `max_then` within shares one reduction, at the block's end.

    A lone process waits as long, so that code which reads a result too early fails there too.
    """
    requests: list[_Request] = []
    token = _waiting.set(requests)
    try:
        yield
    finally:
        _waiting.reset(token)
    _serve(requests)


def gather(item: T) -> list[T]:
    """Every rank's tensors and plain data, in rank order. Nothing that arrives can run code."""
    if world_size() == 1:
        return [item]
    device = torch.device("cuda" if dist.get_backend() == "nccl" else "cpu")
    torch.save(item, written := io.BytesIO())
    own = torch.frombuffer(written.getbuffer(), dtype=torch.uint8)
    sent = own.new_zeros(8 + int(max_over_ranks(torch.tensor(len(own), device=device))))
    sent[:8], sent[8 : 8 + len(own)] = torch.tensor([len(own)]).view(torch.uint8), own
    received = [torch.empty_like(sent, device=device) for _ in range(world_size())]
    dist.all_gather(received, sent.to(device))
    messages = [each.cpu() for each in received]
    parts = (each[8 : 8 + int(each[:8].view(torch.int64))].numpy() for each in messages)
    return [torch.load(io.BytesIO(part.data), "cpu", weights_only=True) for part in parts]


def own_share(rows_of_ranks: list[Tensor | None]) -> Tensor | None:
    """This rank's rows, of those that `gather` once collected from any number of ranks."""
    stored = [rows for rows in rows_of_ranks if rows is not None]
    if len(stored) == world_size():
        return stored[own_rank()]
    if not stored:
        return None
    # Interleave by age, then deal the rows out.
    shortest = min(map(len, stored))
    merged = torch.stack([rows[len(rows) - shortest :] for rows in stored], 1).flatten(0, 1)
    return merged[own_rank() :: world_size()]
