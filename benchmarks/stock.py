"""Trains Gymnasium's stock environments under one limit each, and scores them on Gymnasium itself.

    python benchmarks/stock.py [--seeds 201,202,203] [--set KEY=VALUE ...] [ENVIRONMENT ...]

Rows go to results/stock.csv as they arrive, and a second call carries on.
"""

from collections.abc import Sequence

import gymnasium
import numpy as np
import torch
from plants import fit, resumable
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import Controller
from epi_lightning.tasks._settings import load_config

EPISODES = 200
BROKEN = {
    "pendulum": lambda seen: abs(seen[2]) > 7,
    "mountain_car": lambda seen: seen[0] < -1.1,
    "lunar_lander": lambda seen: abs(seen[4]) > 0.6,
    "double_pendulum": lambda seen: abs(seen[0]) > 0.8,
    "walker": lambda seen: abs(seen[0]) > 0.8,
}


@torch.no_grad()
def score(name: str, policy: Controller) -> tuple[float, int]:
    """The mean return, and the violating episodes."""
    copies = [gymnasium.make(load_config(f"stock/{name}").task.env)]
    copies += [gymnasium.make(copies[0].spec) for _ in range(EPISODES - 1)]
    dt = getattr(copies[0].unwrapped, "dt", 1.0)
    running = {index: env.reset(seed=index)[0] for index, env in enumerate(copies)}
    total, violating = 0.0, set()
    while running:
        seen = torch.from_numpy(np.stack(list(running.values())))[:, None]
        actions = policy(seen, torch.full((len(seen),), dt))[:, 0].numpy()
        for index, action in zip(list(running), actions, strict=True):
            running[index], reward, ended, timed_out, _ = copies[index].step(action)
            total += float(reward)
            if BROKEN[name](running[index]):
                violating.add(index)
            if ended or timed_out:
                del running[index]
    return total / EPISODES, len(violating)


def measure(name: str, seed: int, settings: Sequence[str] = ()) -> Row:
    # One process, so that its CPU time is the whole run's.
    run, cpu_seconds = fit(f"stock/{name}", seed, "physics_threads=1", *settings)
    mean_return, violating = score(name, epi.load_policy(run, physical=True))
    return {
        "return": mean_return,
        "violating": violating,
        "episodes": EPISODES,
        "cpu_seconds": cpu_seconds,
    }


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "stock.csv", list(BROKEN), measure)
