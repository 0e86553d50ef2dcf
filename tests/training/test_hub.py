"""Threads stand in for ranks."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from epi_lightning import _hub

RANKS = 3


@pytest.fixture
def on_every_rank(monkeypatch):
    local, barrier, items = threading.local(), threading.Barrier(RANKS, timeout=60), [None] * RANKS
    monkeypatch.setattr(_hub.dist, "get_rank", lambda: local.rank)
    monkeypatch.setattr(_hub.dist, "get_world_size", lambda: RANKS)

    def gather(item):
        items[local.rank] = item
        barrier.wait()
        gathered = list(items)
        barrier.wait()
        return gathered

    def run(work, timeout=60):
        def as_rank(rank):
            local.rank = rank
            return work(rank, _hub.Hub.connect(gather, timeout))

        with ThreadPoolExecutor(RANKS) as pool:
            return list(pool.map(as_rank, range(RANKS)))

    return run


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int32])
@pytest.mark.parametrize("shape", [(), (2, 3), (300_000,)], ids=str)
def test_every_rank_gets_the_reduction_in_rank_order(on_every_rank, shape, dtype):
    own = (99 * torch.randn(RANKS, *shape, generator=torch.Generator().manual_seed(0))).to(dtype)

    def reduce(rank, hub):
        total, largest = own[rank].clone(), own[rank].clone()
        hub.all_reduce(total, torch.add)
        hub.all_reduce(largest, torch.maximum)
        return total, largest

    for total, largest in on_every_rank(reduce):
        assert torch.equal(total, own[0] + own[1] + own[2]) and torch.equal(largest, own.amax(0))


def test_one_rank_out_of_reach_leaves_all_without_a_hub(on_every_rank, monkeypatch):
    class OnAnotherMachine(socket.socket):
        def connect_ex(self, path):
            return super().connect_ex(path + "-absent" * (_hub.dist.get_rank() == 2))

    monkeypatch.setattr(socket, "socket", OnAnotherMachine)
    assert on_every_rank(lambda rank, hub: hub) == [None] * RANKS


def test_a_silent_or_closed_rank_is_an_error(on_every_rank):
    first, second, third = on_every_rank(lambda rank, hub: hub, timeout=0.05)
    beyond_any_buffer = torch.ones(10_000_000)
    for hub, values in ((first, torch.ones(1)), (third, beyond_any_buffer)):
        with pytest.raises(torch.distributed.DistError, match="timed out"):
            hub.all_reduce(values, torch.add)
    second.close()
    with pytest.raises(torch.distributed.DistError, match="closed"):
        first.all_reduce(torch.ones(1), torch.add)
