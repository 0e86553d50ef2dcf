"""An all-reduce for the ranks of one machine, over Unix sockets to rank 0.

An iteration makes over fifty small reductions. With a rank on every core, Gloo's helper threads
must wait for a turn, and each takes ten times as long as here.
"""

import select
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_SPIN = 2e-3  # s to poll before sleeping: the others are seldom later, and waking is slow


def _memory_of(values: Tensor) -> memoryview:
    return values.view(-1).view(torch.uint8).numpy().data


def _send(link: socket.socket, values: Tensor) -> None:
    link.sendall(_memory_of(values))


def _receive(link: socket.socket, values: Tensor) -> Tensor:
    arrival, sleep_from = select.poll(), time.perf_counter() + _SPIN
    arrival.register(link, select.POLLIN)
    while not arrival.poll(0) and time.perf_counter() < sleep_from:
        pass
    unfilled = _memory_of(values)
    while len(unfilled):
        if not (count := link.recv_into(unfilled)):
            raise ConnectionError("its connection closed")
        unfilled = unfilled[count:]
    return values


class Hub:
    def __init__(self, rank: int, links: list[socket.socket], timeout: float) -> None:
        self._rank, self._links = rank, links
        for link in links:
            link.settimeout(timeout)

    @classmethod
    def connect(cls, gather: Callable[[Any], list[Any]], timeout: float) -> "Hub | None":
        """None, on every rank, unless all can reach rank 0's socket."""
        if not hasattr(socket, "AF_UNIX"):
            return None
        rank, ranks, path = dist.get_rank(), dist.get_world_size(), None
        with ExitStack() as stack:
            own = stack.enter_context(socket.socket(socket.AF_UNIX))
            if rank == 0:
                with suppress(OSError):
                    # Only this user may enter the folder.
                    own.bind(f"{stack.enter_context(tempfile.TemporaryDirectory())}/hub")
                    own.listen(ranks)
                    path = own.getsockname()
            path = gather(path)[0]
            if not all(gather(bool(path) and (rank == 0 or own.connect_ex(path) == 0))):
                return None
            if rank:
                _send(own, torch.tensor(rank))
                return cls(rank, [own.dup()], timeout)
            # In rank order, so that sums round the same way in every run.
            links = [own.accept()[0] for _ in range(1, ranks)]
            links.sort(key=lambda link: int(_receive(link, torch.tensor(0))))
            return cls(rank, links, timeout)

    def all_reduce(self, values: Tensor, combine: Callable[..., Tensor]) -> None:
        """In place, on a contiguous CPU tensor."""
        try:
            if self._rank:
                _send(self._links[0], values)
                _receive(self._links[0], values)
                return
            other = torch.empty_like(values)
            for link in self._links:
                combine(values, _receive(link, other), out=values)
            for link in self._links:
                _send(link, values)
        except OSError as error:
            raise dist.DistError(str(error)) from error

    def close(self) -> None:
        for link in self._links:
            link.close()
