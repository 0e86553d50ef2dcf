"""Seeded jobs on every core, with results that do not depend on how many cores there are."""

import io
import logging
import pickle
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from epi_lightning._processes import ProcessPool, close_at_exit
from epi_lightning.certificate._candidate import seeded_system
from epi_lightning.config.plugins._classes import import_class, name_of
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.systems.user._gradients import require_autograd
from epi_lightning.tasks._registry import build_system
from epi_lightning.verification.trials._trials import Subject

log = logging.getLogger("epi_lightning")

Shared = TypeVar("Shared", bound=Subject)
Result = TypeVar("Result")

_REMEDY = "The simulator crashed, or memory ran out. Try --jobs 1."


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


def _rebuilt(config: Any, classes: list[type]) -> System:
    for kind in classes:
        name_of(kind)  # so that its name finds it here too
    return build_system(config, threads=1)


class _Packer(cloudpickle.Pickler):
    """A system travels as its settings, with any class that only a script or notebook defines."""

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, System):
            return super().reducer_override(thing)
        names = thing.config.name, getattr(thing.config, "system", "")
        return _rebuilt, (thing.config, [import_class(it) for it in names if "__main__:" in it])


@cache
def _unpacked(packed: bytes) -> Subject:
    log.setLevel(logging.ERROR)  # the parent has said it all
    close_at_exit(subject := pickle.loads(packed))
    return subject


def _work(held: Any, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(_unpacked(held) if isinstance(held, bytes) else held, *arguments)


def _sample(subject: Subject) -> bytes:
    """One episode, which shows if a script has changed what a fresh process imports."""
    with seeded_system(subject.system, 0):
        record = record_episodes(subject.system, subject.policy, 1, np.random.default_rng(0))
    return b"".join(it.tobytes() for it in (record.physics, record.constraint, record.cost))


def _differentiate(_: Subject) -> None:
    require_autograd()


class Workers(ExitStack, Generic[Shared]):
    """Forked, which costs nothing, unless there is a GPU: its driver and autograd refuse a fork.

    Fresh ones take seconds to start. Jobs run here until one has shown that it has the same task.
    """

    def __init__(self, shared: Shared, jobs: int) -> None:
        super().__init__()
        self.shared, self._jobs = shared, jobs
        self._started: Future[Any] | None = None
        self._expected: Any = None
        self.enter_context(one_thread())
        may_fork = sys.platform == "linux" and not torch.accelerator.is_available()
        try:
            if jobs > 1 and not (may_fork and self._fork()):
                self._spawn()
        except Exception as error:  # whatever a user's class holds may refuse to be pickled
            log.info("One process does all the work: %s", error)

    def _fork(self) -> bool:
        self._pool = ProcessPool(self._jobs, self.shared, fork=True)
        self.callback(self._pool.close)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._started = self._pool.submit(_differentiate)  # forks before more is opened
        if self._started.exception():
            self._pool.close()
        return self.ready

    def _spawn(self) -> None:
        _Packer(packed := io.BytesIO()).dump(self.shared)
        self._expected = _sample(self.shared)
        self._pool = ProcessPool(self._jobs, packed.getvalue(), OMP_NUM_THREADS="1")
        self.callback(lambda: self._pool.close() if self.ready else self._pool.close(0))
        self._started, *_ = [self._pool.submit(_work, _sample) for _ in range(self._jobs)]

    @property
    def ready(self) -> bool:
        first = self._started
        if first is None or not first.done() or first.exception():
            return False
        return first.result() == self._expected

    def map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """`function(shared, *job)` in order, with only a few jobs in memory at a time."""
        pending: deque[Future[Result]] = deque()
        for job in jobs:
            if not self.ready:
                yield function(self.shared, *job)
                continue
            pending.append(self._pool.submit(_work, function, *job))
            if len(pending) > 2 * self._jobs:
                yield self._pool.result(pending.popleft(), _REMEDY)
        while pending:
            yield self._pool.result(pending.popleft(), _REMEDY)
