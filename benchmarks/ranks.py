"""What a second rank gives. `python benchmarks/speed.py ranks` runs it, in under 4 minutes.

Two standing processes take short turns at three arrangements: one works alone, both share a run,
and each has its own. All three thus meet the same machine, whose speed drifts over longer spans.
The unconnected pair is the control: a figure above 2 for it means that the machine was not idle.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import pairwise
from typing import Any, ClassVar
from unittest import mock

import torch.distributed as dist
from lightning import Callback

import epi_lightning

ARRANGEMENTS = ("alone", "ranks", "unconnected")
COLLECTIVES = ("all_reduce", "all_gather", "broadcast", "barrier")


class Tally(Callback):
    calls: ClassVar[int] = 0
    after_each_iteration: ClassVar[list[int]] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.after_each_iteration.append(Tally.calls)


def _counted(collective: Callable[..., Any]) -> Callable[..., Any]:
    def counted(*arguments: Any, **options: Any) -> Any:
        Tally.calls += 1
        return collective(*arguments, **options)

    return counted


def _fit(task: str, iterations: int, folder: str, launcher: dict[str, str]) -> dict[str, Any]:
    Tally.after_each_iteration.clear()
    overrides = {
        "iterations": iterations,
        "risk": 0.5,
        "run_dir": f"{folder}/{os.getpid()}",
        "physics_threads": 1,
        "evaluation": {"every": iterations, "episodes": 1, "final_episodes": 1},
        "trainer": {"enable_progress_bar": False, "enable_checkpointing": False},
        "trainer.callbacks": [Tally],
    }
    counters = {name: _counted(getattr(dist, name)) for name in COLLECTIVES}
    with mock.patch.dict(os.environ, launcher), mock.patch.multiple(dist, **counters):
        summary = epi_lightning.fit(task, overrides)
    each = (after - before for before, after in pairwise(Tally.after_each_iteration))
    return summary | {"collectives": statistics.median_low(each)}


def _turn(
    workers: list[ProcessPoolExecutor], arrangement: str, task: str, iterations: int
) -> tuple[float, int]:
    """Steps a second, and collectives an iteration."""
    with tempfile.TemporaryDirectory() as folder:
        shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "EPI_LIGHTNING_STORE": f"{folder}/s"}
        launchers: list[dict[str, str]] = [{}] * (1 + (arrangement != "alone"))
        if arrangement == "ranks":
            launchers = [shared | {"RANK": str(rank)} for rank in (0, 1)]
        running = [
            worker.submit(_fit, task, iterations, folder, launcher)
            for worker, launcher in zip(workers, launchers, strict=False)
        ]
        runs = [summary for each in running if "frames" in (summary := each.result())]
    seconds = max(run["wall_seconds"] for run in runs)
    return sum(run["frames"] for run in runs) / seconds, runs[0]["collectives"]


def two_ranks(task: str, iterations: int, seconds: float) -> dict[str, Any]:
    """Medians, over the rounds that fit in `seconds`, of ratios within a round."""
    os.environ["OMP_NUM_THREADS"] = "1"
    deadline, spawn = time.monotonic() + seconds, multiprocessing.get_context("spawn")
    rounds: list[dict[str, tuple[float, int]]] = []
    with ExitStack() as stack:
        workers = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(2)]
        _turn(workers, "unconnected", task, 2)  # imports and first calls
        longest = 0.0
        while not rounds or time.monotonic() + longest < deadline:
            started, first = time.monotonic(), len(rounds) % len(ARRANGEMENTS)
            order = ARRANGEMENTS[first:] + ARRANGEMENTS[:first]
            rounds.append({name: _turn(workers, name, task, iterations) for name in order})
            longest = max(longest, time.monotonic() - started)
    ranks, control = ([it[name][0] / it["alone"][0] for it in rounds] for name in ARRANGEMENTS[1:])
    return {
        "task": task,
        "rounds": len(rounds),
        "one_rank_steps_per_second": statistics.median(it["alone"][0] for it in rounds),
        "two_ranks_over_one": statistics.median(ranks),
        "its_range": f"{min(ranks):.2f} to {max(ranks):.2f}",
        "unconnected_runs_over_one": statistics.median(control),
        "collectives_an_iteration": rounds[0]["ranks"][1],
    }
