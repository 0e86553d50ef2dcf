"""Seeded jobs on every core, with results that do not depend on how many cores there are."""

import multiprocessing
import os
import random
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from epi_lightning._errors import EpiError

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_shared: Any = None  # in a worker, what it inherited


def _seed_globals(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """A user's system may draw from the global generators, which a fork would duplicate."""
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    _seed_globals(seed)
    try:
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums come out the same only if they are split the same way."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _begin_worker(shared: Any) -> None:
    global _shared
    _shared = shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _work(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    return function(_shared, *arguments)


class Workers(ExitStack, Generic[Shared]):
    """Forked, so that they need no imports, no `__main__` guard, and no class to be picklable.

    Where forking is unsafe or not allowed, the jobs run in this process.
    """

    def __init__(self, shared: Shared, jobs: int) -> None:
        super().__init__()
        self.shared, self._jobs = shared, jobs
        self._pool: ProcessPoolExecutor | None = None
        self.enter_context(one_thread())
        if jobs > 1 and sys.platform == "linux" and not multiprocessing.current_process().daemon:
            self.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            context = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(jobs, context, _begin_worker, (shared,))
            self.callback(self._pool.shutdown, cancel_futures=True)
            self._pool.submit(int)  # forks now, before this process has opened anything more

    def map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """`function(shared, *job)` in order, with only a few jobs in memory at a time."""
        if self._pool is None:
            yield from (function(self.shared, *job) for job in jobs)
            return
        pending: deque[Future[Result]] = deque()
        try:
            for job in jobs:
                pending.append(self._pool.submit(_work, function, job))
                if len(pending) > 2 * self._jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenProcessPool:
            raise EpiError(
                "a worker died: the simulator crashed, or memory ran out. Try --jobs 1."
            ) from None
