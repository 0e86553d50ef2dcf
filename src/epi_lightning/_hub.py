"""An all-reduce for the ranks of one machine, over local sockets to rank 0.

An iteration makes over fifty small reductions. With a rank on every core, Gloo's helper threads
must wait for a turn, and each takes ten times as long as here.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Client, Connection, Listener
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_SPIN = 2e-3  # s to poll before sleeping: the others are seldom later, and waking is slow


def _bytes_of(values: Tensor) -> Any:
    return values.view(-1).view(torch.uint8).numpy()


class Hub:
    def __init__(self, rank: int, links: list[Connection], timeout: float) -> None:
        self._rank, self._links, self._timeout = rank, links, timeout

    @classmethod
    def connect(cls, gather: Callable[[Any], list[Any]], timeout: float) -> "Hub | None":
        """None, on every rank, unless all can reach rank 0's socket."""
        rank, listener, links = dist.get_rank(), None, []
        with ExitStack() as stack:
            if rank == 0:
                with suppress(OSError):
                    listener = stack.enter_context(Listener(backlog=dist.get_world_size()))
            address = gather(listener and listener.address)[0]
            if rank and address:
                with suppress(OSError):
                    links.append(Client(address))
                    links[0].send_bytes(str(rank).encode())
            if not all(gather(bool(listener or links))):
                return None
            if listener:
                # In rank order, so that sums round the same way in every run.
                links = [listener.accept() for _ in range(1, dist.get_world_size())]
                links.sort(key=lambda link: int(link.recv_bytes()))
        return cls(rank, links, timeout)

    def all_reduce(self, values: Tensor, combine: Callable[..., Tensor]) -> None:
        """In place, on a contiguous CPU tensor."""
        try:
            if self._rank:
                self._links[0].send_bytes(_bytes_of(values))
                self._receive(self._links[0], values)
                return
            other = torch.empty_like(values)
            for link in self._links:
                combine(values, self._receive(link, other), out=values)
            for link in self._links:
                link.send_bytes(_bytes_of(values))
        except (EOFError, OSError) as error:
            raise dist.DistError(str(error) or "its connection closed") from error

    def _receive(self, link: Connection, values: Tensor) -> Tensor:
        sleep_from = time.perf_counter() + _SPIN
        while not link.poll():
            if time.perf_counter() > sleep_from and not link.poll(self._timeout):
                raise TimeoutError(f"no answer in {self._timeout:g} s")
        link.recv_bytes_into(_bytes_of(values))
        return values

    def close(self) -> None:
        for link in self._links:
            link.close()
