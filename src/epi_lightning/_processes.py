"""The one process pool: the standard library's, with workers that never outlive their parent."""

import multiprocessing
import multiprocessing.util
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeVar

from loky.backend import get_context

from epi_lightning._errors import EpiError

Result = TypeVar("Result")

_PATIENCE = 5.0  # s, for a worker to finish its job and close what it holds
_held: Any = None  # in a worker


def _kill_group(leader: int) -> None:
    """With whatever it has started, such as an environment's own processes."""
    with suppress(AttributeError, OSError):
        os.killpg(leader, signal.SIGKILL)


def _begin(held: Any, parent: int, variables: dict[str, str]) -> None:
    global _held
    _held = held
    os.environ.update(variables)
    multiprocessing.set_start_method(None, force=True)  # users' code expects the usual one
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(AttributeError):
        os.setsid()  # Ctrl-C is for the parent to act on
    close_at_exit(held)

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        _kill_group(os.getpid())
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def close_at_exit(held: Any) -> None:
    """Of a worker. A forked one skips `atexit`."""
    multiprocessing.util.Finalize(None, getattr(held, "close", int), exitpriority=0)


def _call(function: Callable[..., Result], *arguments: Any) -> Result:
    return function(_held, *arguments)


class ProcessPool:
    """Each worker holds a copy of `held`. A fresh one, from loky, needs no `__main__` guard."""

    def __init__(self, size: int, held: Any = None, fork: bool = False, **variables: str) -> None:
        if multiprocessing.current_process().daemon:
            raise EpiError("a daemonic process may not start workers: run this in an ordinary one")
        context = multiprocessing.get_context("fork") if fork else get_context("loky")
        self._parent = os.getpid()
        self._executor = ProcessPoolExecutor(size, context, _begin, (held, self._parent, variables))
        self._processes: Any = self._executor._processes  # by pid; Python has no public view

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """`function(held, *arguments)`."""
        try:
            return self._executor.submit(_call, function, *arguments)
        except BrokenProcessPool as error:  # for `result` to report
            failed = Future[Result]()
            failed.set_exception(error)
            return failed

    def result(self, future: Future[Result], remedy: str) -> Result:
        try:
            return future.result()
        except BrokenProcessPool:
            self.close()
            codes = [it.exitcode for it in self._processes.values()]
            code = min(codes, key=lambda it: it == -signal.SIGTERM)  # which ends the survivors
            raise EpiError(f"a worker process died, with code {code}. {remedy}") from None

    def terminate(self) -> None:
        for process in self._processes.values():
            process.terminate()

    def _kill_unfinished(self) -> None:
        for process in [it for it in self._processes.values() if it.exitcode != 0]:
            _kill_group(process.pid)
            process.terminate()  # it may not lead a group yet

    def close(self, patience: float = _PATIENCE) -> None:
        if os.getpid() != self._parent:  # a fork has only inherited it
            return
        self._parent, timer = 0, threading.Timer(patience, self._kill_unfinished)
        try:
            if any(it.is_alive() for it in self._processes.values()):
                timer.start()
            self._executor.shutdown(cancel_futures=True)
        finally:
            timer.cancel()
            self._kill_unfinished()
