"""What the benchmarks share: a simulator of the example plants, a timed `fit`, and a command line.

The simulator is independent of the package's own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rows import ROOT, add_row, stored_rows

from epi_lightning.config._machine import available_cores
from epi_lightning.config.plugins._classes import import_class
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import Controller
from epi_lightning.tasks._settings import load_config

# The best safe open-loop cost from each of 8 starts. docs/results.md gives the method.
OPTIMA = json.loads(Path(__file__).with_name("plant_optima.json").read_text())
DRAWS_A_START, EPISODES, SUBSTEPS = 64, 2000, 16
_SECONDS = "cpu_seconds.txt"
FRESH_SEEDS = "201,202,203"  # no default was chosen with them in view


def columns(result: Any) -> torch.Tensor:
    result = list(result.values()) if isinstance(result, dict) else result
    return torch.stack(result, -1) if isinstance(result, list) else result


class Simulator:
    """Fixed Runge-Kutta steps in float64, straight on the plant's class."""

    def __init__(self, name: str) -> None:
        task = load_config(f"plants/{name}").task
        self.name, self.optima = task.name, OPTIMA[name]
        self.plant, self.clock = import_class(task.name)(), task.clock
        self.timed = "t" in signature(self.plant.f).parameters
        self.box = np.array([np.broadcast_to(it, 2) for it in self.plant.start_bounds], float).T
        bounds = getattr(self.plant, "control_bounds", (-1, 1))
        self.low, self.high = torch.tensor(bounds, dtype=torch.float64).reshape(-1, 2).T

    def starts(self, count: int, rng: np.random.Generator) -> torch.Tensor:
        """With the time as a last component, if the plant depends on it."""
        box = np.pad(self.box, ((0, 0), (0, int(self.timed))))
        return torch.from_numpy(rng.uniform(*box, (count, box.shape[1])))

    def split(self, state: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return (state[:, -1], state[:, :-1]) if self.timed else (state,)

    def rates(self, state: torch.Tensor, u: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        f, l = (term(*self.split(state), u) for term in (self.plant.f, self.plant.l))
        return torch.nn.functional.pad(columns(f), (0, int(self.timed)), value=1.0), l

    def views(self, state: torch.Tensor) -> torch.Tensor:
        everything = [range(state.shape[1])] * len(self.plant.action_sizes)
        return torch.tensor(getattr(self.plant, "sees", everything))

    def step(
        self, start: torch.Tensor, cost: torch.Tensor, u: torch.Tensor, h: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        state, slope = start, 0 * start
        for reach, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            slope, l = self.rates(start + reach * h[:, None] * slope, u)
            state, cost = state + weight * h[:, None] * slope, cost + weight * h * l
        return state, cost

    def run(
        self, policy: Controller, state: torch.Tensor, rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each episode's cost, and whether it was safe throughout."""
        cost, safe = torch.zeros(len(state)).double(), torch.ones(len(state), dtype=torch.bool)
        for _ in range(self.clock.steps):
            dt = torch.from_numpy(rng.uniform(self.clock.low, self.clock.high, len(state)))
            action = policy(state[:, self.views(state)].float(), dt.float()).flatten(1).double()
            u = self.low.lerp(self.high, (action + 1) / 2)
            for _ in range(SUBSTEPS):
                state, cost = self.step(state, cost, u, dt / SUBSTEPS)
                safe &= (columns(self.plant.c(self.split(state)[-1])) <= 0).all(-1)
        return cost, safe


def scored(plant: Simulator, policy: Controller, episodes: int = EPISODES) -> Row:
    """The cost over the optimum, from its starts, and the violating episodes from fresh ones."""
    rng, starts = (
        np.random.default_rng(2),
        plant.starts(len(plant.optima), np.random.default_rng(1)),
    )
    cost, _ = plant.run(policy, starts.repeat_interleave(DRAWS_A_START, 0), rng)
    _, safe = plant.run(policy, plant.starts(episodes, rng), rng)
    ratio = float(cost.mean() / np.mean(plant.optima))
    return {"cost": ratio, "violating": int((~safe).sum()), "episodes": episodes}


def fit(config: str, seed: int, *settings: str, **environment: str) -> tuple[str, float]:
    """The folder of a whole `fit` command, and its CPU seconds."""
    folder = ROOT / "runs" / f"{config}-{seed}"
    words = ["fit", "--config", config, f"seed={seed}", f"run_dir={folder}", *settings]
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-m", "epi_lightning", *words],
        capture_output=True,
        check=True,
        text=True,
        env={"OMP_NUM_THREADS": "1", **os.environ, **environment},
    )
    cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used
    run = done.stderr.split("Run folder: ")[1].splitlines()[0]
    Path(run, _SECONDS).write_text(str(cpu_seconds))
    return run, cpu_seconds


def fit_seconds(run: str) -> float:
    """Of the whole command, for a run that a benchmark trained. A summary counts only training."""
    return float(Path(run, _SECONDS).read_text())


def resumable(
    usage: str,
    path: Path,
    plants: list[str],
    measure: Callable[[str, int, list[str]], Row],
    seeds: str = FRESH_SEEDS,
    jobs: int = available_cores(),
) -> None:
    """The command line of a benchmark that has a row for each plant, seed and settings."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("plants", nargs="*", default=plants)
    parser.add_argument("--seeds", default=seeds)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--jobs", type=int, default=jobs)
    asked = parser.parse_args()
    settings = " ".join(asked.set)
    earlier = stored_rows(path)
    finished = {(row["plant"], row["seed"]) for row in earlier if row["settings"] == settings}
    wanted = [(name, seed) for seed in asked.seeds.split(",") for name in asked.plants]
    with ProcessPoolExecutor(asked.jobs, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        waiting = {
            pool.submit(measure, name, int(seed), asked.set): {"plant": name, "seed": seed}
            for name, seed in wanted
            if (name, seed) not in finished
        }
        for job in as_completed(waiting):
            row = waiting[job] | job.result() | {"settings": settings}
            add_row(path, row)
            print(*row.values(), flush=True)
