"""Speed and memory. Run on an idle machine: python benchmarks/speed.py [PART ...]

Each part writes results/speed/PART.csv. Compare figures only within one part.
"""

import cProfile
import json
import pstats
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from mujoco.batch import Batch
from ranks import two_ranks
from rows import RESULTS, write_rows

import epi_lightning
from epi_lightning.config.schema._tasks import TASKS
from epi_lightning.experiments.runs._results import Row
from epi_lightning.tasks._settings import load_config
from epi_lightning.training.collection._rollouts import Rollouts

COMMAND = [sys.executable, "-m", "epi_lightning"]
ROBOTS = ("mujoco_ant", "mujoco_half_cheetah")
MEAN_PHYSICS_STEPS = 5  # in an interval of their clock
PHASES = {
    "collect": ("_collector.py", "rollout"),
    "costates": ("_algorithm.py", "costates"),
    "gradient_steps": ("_descent.py", "together"),
}


def fit_in_a_process(config: str, *overrides: str) -> tuple[dict[str, Any], list[float]]:
    """The run's summary, and its resident megabytes four times a second."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*COMMAND, "fit", "--config", config, f"run_dir={folder}", *overrides]
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        memory = []
        while process.poll() is None:
            memory.append(process.memory_info().rss / 1e6)
            time.sleep(0.25)
        return json.loads(Path(folder, "summary.json").read_text()), memory


def startup() -> Iterator[Row]:
    for words in (["--help"], ["fit", "--config", "mujoco_ant", "sed=1"]):
        seconds = []
        for _ in range(5):
            started = time.perf_counter()
            subprocess.run([*COMMAND, *words], capture_output=True)
            seconds.append(time.perf_counter() - started)
        yield {
            "command": " ".join(["epi-lightning", *words]),
            "wall_seconds": float(np.median(seconds)),
        }


def phases() -> Iterator[Row]:
    """Shares of an iteration. The profiler inflates phases that make many small calls."""
    for config, iterations in (("mpe_formation", 30), ("mujoco_ant", 10)):
        profile = cProfile.Profile()
        with tempfile.TemporaryDirectory() as folder:
            overrides = {
                "iterations": iterations,
                "risk": 0.5,
                "run_dir": folder,
                "trainer.enable_progress_bar": False,
            }
            profile.runcall(epi_lightning.fit, config, overrides)
        spent = {
            (Path(file).name, name): row[3]
            for (file, _, name), row in pstats.Stats(profile).stats.items()
        }
        total = spent[PHASES["collect"]] + spent["_learner.py", "training_step"]
        shares = {name: spent[key] / total for name, key in PHASES.items()}
        yield {"task": config, **shares, "rest": 1 - sum(shares.values())}


def collection_rates(name: str, episodes: int, threads: int) -> tuple[float, float]:
    """Physics steps a second in the collector, and bare, from the same states and controls.

    The two take turns a batch at a time, so that both meet the same load on the machine.
    """
    algorithm, data = epi_lightning.build(name, {"episodes": episodes, "physics_threads": threads})
    config, system = data.config, data.system
    physics, calls = system.mujoco, []
    simulate = physics.simulate

    def recorded(rows: np.ndarray, *arguments: np.ndarray) -> Any:
        calls.append((rows, simulate(rows, *arguments)))
        return calls[-1][1]

    physics.simulate = recorded
    rollouts = Rollouts(config, system, algorithm, range(max(4, 1024 // episodes) + 1), 0)
    batch, rates = Batch(physics.model, episodes, threads), []
    asked = time.perf_counter()
    for _ in rollouts:
        collecting, bare = time.perf_counter() - asked, 0.0
        for rows, motion in calls:
            batch.state[:] = motion.end
            controls = batch.ctrl.copy()
            batch.state[:], batch.ctrl = rows[:, : physics.width], controls
            started = time.perf_counter()
            batch.step(nstep=MEAN_PHYSICS_STEPS)
            bare += time.perf_counter() - started
        steps = sum(np.count_nonzero(motion.lengths) for _, motion in calls)
        rates.append((steps / collecting, MEAN_PHYSICS_STEPS * episodes * len(calls) / bare))
        calls.clear()
        asked = time.perf_counter()
    return tuple(np.median(rates[1:], 0))


def collection() -> Iterator[Row]:
    torch.set_num_threads(1)
    for name, episodes, threads in product(ROBOTS, (32, 128, 512), (1, 2)):
        collector, bare = collection_rates(name, episodes, threads)
        yield {
            "task": name,
            "episodes": episodes,
            "threads": threads,
            "collector_steps_per_second": collector,
            "bare_steps_per_second": bare,
            "share": collector / bare,
        }


def ranks() -> Iterator[Row]:
    yield two_ranks("mpe_formation", iterations=12, seconds=100)
    yield two_ranks("mujoco_ant", iterations=4, seconds=130)


def defaults() -> Iterator[Row]:
    """Whole commands, from Python's start to its exit, one at a time on every core."""
    for config in TASKS:
        started = time.perf_counter()
        summary, resident = fit_in_a_process(config)
        yield {
            "task": config,
            "wall_seconds": time.perf_counter() - started,
            "cpu_seconds_of_training": summary["cpu_seconds"],
            "peak_megabytes": max(resident),
        }


def scaling() -> Iterator[Row]:
    for agents, episodes in ((3, 64), (3, 640), (10, 64), (30, 64)):
        sizes = f"task.random_layout.agents={agents}", f"episodes={episodes}"
        summary, memory = fit_in_a_process(
            "mpe_formation", "iterations=8", "evaluation.every=8", "risk=0.5", *sizes
        )
        seconds = summary["cpu_seconds"] / 8
        yield {
            "agents": agents,
            "episodes": episodes,
            "cpu_seconds_an_iteration": seconds,
            "peak_megabytes": max(memory),
        }


def memory() -> Iterator[Row]:
    """A run ten times the oscillator's default length."""
    _, resident = fit_in_a_process(
        "oscillator", f"iterations={10 * load_config('oscillator').iterations}"
    )
    for share in (0.1, 0.25, 0.5, 0.75, 0.97):
        yield {"share_of_the_run": share, "megabytes": resident[int(share * len(resident))]}


if __name__ == "__main__":
    every_part = startup, defaults, phases, collection, ranks, scaling, memory
    parts = {part.__name__: part for part in every_part}
    for part in sys.argv[1:] or parts:
        rows = list(parts[part]())
        write_rows(RESULTS / "speed" / f"{part}.csv", rows)
        print(part, *rows, sep="\n  ")
