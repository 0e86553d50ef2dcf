"""Copies of an existing environment, shared out between this process and workers.

Gymnasium's and TorchRL's vector environments give each copy a process, and step all copies at
once. Here a few processes hold many copies, and each copy goes at its own clock.
"""

import logging
import multiprocessing
import os
import signal
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._processes import ProcessPool
from epi_lightning.systems.external._generators import global_generators, reseed
from epi_lightning.systems.external._simulator import Hold, Maker, Recipe, Simulator, blaming, close

log = logging.getLogger("epi_lightning")

Job = tuple[int, int | None, Sequence[Hold]]  # a copy, a seed to reset it with, and what follows

_MOST_PROCESSES = 16  # each imports the environment's package


class Host:
    """The copies of one process."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._copies = recipe, dict[int, Simulator]()
        self._maker = Maker(recipe.config)

    def make(self, copy: int) -> None:
        if copy not in self._copies:
            self._copies[copy] = Simulator(self._recipe, self._maker())

    def run(self, jobs: Sequence[Job]) -> list[np.ndarray]:
        results = []
        with blaming(self._recipe.config, "stepping"):
            for copy, seed, holds in jobs:
                self.make(copy)
                results.append(self._copies[copy].run(seed, holds))
        return results

    def film(self, seed: int, controls: np.ndarray, steps: Sequence[int]) -> list[np.ndarray]:
        """The environment's own pictures after each of `steps` of `controls` [steps, size]."""
        config, pictures = self._recipe.config, {}
        with blaming(config, "rendering"), Maker(config, render_mode="rgb_array").opened() as own:
            Simulator(self._recipe, own).reset(seed)
            for step in range(max(steps) + 1):
                if step:
                    own.step(controls[None, step - 1])
                if step in steps:
                    pictures[step] = np.array(own.env.render(), dtype=np.uint8)
        return [pictures[step] for step in steps]

    def close(self) -> None:
        with ExitStack() as stack:  # which goes on if one of them raises
            while self._copies:
                stack.callback(close, self._copies.popitem()[1].adapter.env)


class Worker:
    """A `Host` in a process of its own.

    It is asked at every decision, so through a pipe: the pool's own queues need threads, which
    would wait while this process steps its share.
    """

    def __init__(self, recipe: Recipe, quiet: bool = False, **variables: str) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            self._pool = ProcessPool(1, theirs, False, OMP_NUM_THREADS="1", **variables)
            self._served = self._pool.submit(_serve, recipe, quiet)

    def ask(self, method: str, *arguments: Any) -> None:
        with suppress(OSError):  # `answer` reports that it has died
            self._pipe.send((method, arguments))

    def answer(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, OSError):  # it has raised or died, and the pool tells which
            remedy = "physics_threads=1 steps the environment in the main process."
            answer = self._pool.result(self._served, remedy)
        if isinstance(answer, EpiError):
            raise answer
        return answer

    def close(self) -> None:
        self._pipe.close()
        self._pool.close()


def _ignore_signals(*names: str) -> None:
    """In this process alone: under SIG_IGN an environment could not end its own children."""
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]

    def handle(handler: Any) -> None:
        for number in numbers:
            signal.signal(number, handler)

    handle(lambda *_: None)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: handle(signal.SIG_DFL))


def _serve(pipe: Connection, recipe: Recipe, quiet: bool) -> None:
    # A scheduler signals every process of a job, and the run must still finish its iteration.
    _ignore_signals("SIGINT", "SIGTERM", "SIGUSR1")
    if quiet:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    os.dup2(2, 1)  # an environment's prints must not spoil a verb's JSON
    with suppress(EOFError, OSError), pipe, closing(Host(recipe)) as host:
        while True:
            method, arguments = pipe.recv()
            if method == "run" and (seed := arguments[0][0][1]) is not None:
                reseed(global_generators(), seed)  # an import may seed every worker alike
            try:
                pipe.send(getattr(host, method)(*arguments))
            except EpiError as error:
                pipe.send(ConfigError(str(error)))


class Hosts:
    """Copy i lives in process i modulo their number. Workers start when first needed."""

    def __init__(self, recipe: Recipe, processes: int) -> None:
        most = 1 if multiprocessing.current_process().daemon else _MOST_PROCESSES
        self._recipe, self._count = recipe, min(processes, most)
        self._here = Host(recipe)
        self._workers: dict[int, Worker | None] = {0: None}  # None: this process does its share

    def _start(self, places: set[int]) -> None:
        new = {place: Worker(self._recipe) for place in places}
        self._workers |= new
        for place, worker in new.items():
            worker.ask("make", place)
        for place, worker in new.items():
            try:
                worker.answer()
            except EpiError as error:  # as for one that a notebook defines or registers
                log.info("Another process cannot make the environment, so this one does: %s", error)
                worker.close()
                self._workers[place] = None

    def run(self, jobs: Sequence[Job]) -> dict[int, np.ndarray]:
        """Each job's result, by its copy."""
        if places := {job[0] % self._count for job in jobs} - self._workers.keys():
            self._start(places)
        shares: dict[Worker | None, list[Job]] = {None: []}
        for job in jobs:
            shares.setdefault(self._workers[job[0] % self._count], []).append(job)
        for worker, share in shares.items():
            if worker:
                worker.ask("run", share)
        results: dict[int, np.ndarray] = {}
        for worker, share in shares.items():
            answers = worker.answer() if worker else self._here.run(share)
            results |= {job[0]: answer for job, answer in zip(share, answers, strict=True)}
        return results

    def close(self) -> None:
        for worker in filter(None, self._workers.values()):
            worker.close()
        self._workers = {0: None}
        self._here.close()
