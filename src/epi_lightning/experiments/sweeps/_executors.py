"""Runs a sweep's job files on this machine, yielding each with its problem, or "" for none."""

import os
import signal
import threading
import traceback
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from pathlib import Path

from epi_lightning._errors import EpiError
from epi_lightning._processes import ProcessPool
from epi_lightning.experiments.sweeps._job import run_job

# Each run has one core's worth of work; more BLAS threads would only contend.
_THREADS = {name: os.getenv(name, "1") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}


def _logged(job: Path) -> str:
    with job.with_name("log.txt").open("ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    try:
        return run_job(str(job))
    except (Exception, SystemExit) as error:
        traceback.print_exc(0 if isinstance(error, EpiError) else None)
        return f"{error} (see its log.txt)"


def run_locally(waiting: list[Path], jobs: int) -> Generator[tuple[Path, str]]:
    """Each run has a process of its own, so that its death or its leaks cost no other."""
    queue, running = waiting[::-1], dict[Future[str], tuple[Path, ProcessPool]]()
    on_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if on_main else None
    try:
        while queue or running:
            while queue and len(running) < jobs:
                pool = ProcessPool(1, job := queue.pop(), False, **_THREADS)
                running[pool.submit(_logged)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                try:
                    with closing(pool):
                        problem = pool.result(future, "See its log.txt.")
                except EpiError as error:
                    problem = str(error)
                yield job, problem
    finally:
        with ExitStack() as stack:
            if previous is not None:
                stack.callback(signal.signal, signal.SIGTERM, previous)
            for _, pool in running.values():
                stack.enter_context(closing(pool)).terminate()  # it saves, then ends its job
            wait(running)
