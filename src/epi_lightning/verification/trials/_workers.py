"""Seeded jobs on every core, with results that do not depend on how many cores there are."""

import multiprocessing
import multiprocessing.util
import os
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

import torch
from threadpoolctl import threadpool_limits

from epi_lightning._errors import EpiError
from epi_lightning.systems.external._workers import ignore_signals

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_shared: Any = None  # in a worker, what it inherited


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
    ignore_signals("SIGINT")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A forked process skips `atexit`, and an environment may have processes of its own to end.
    close = multiprocessing.util.Finalize(None, getattr(shared, "close", int), exitpriority=0)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        try:
            close()
        finally:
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
