"""A PD controller on spread that ignores safety, on the episodes that score seeds 113 to 115.

Writes results/references.csv. It gets the best of a grid of gains, and
each episode's best assignment of agents to landmarks.
"""

import itertools

import numpy as np
from rows import RESULTS, write_rows
from torch import Tensor

from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._particles import Particles
from epi_lightning.tasks._settings import load_config

GAINS = [(p, p * lead) for p in (10, 15, 22, 32) for lead in (0.12, 0.17, 0.23)]


def pd_episodes(system: Particles, gains: tuple[float, float], seed: int) -> tuple[float, float]:
    def episodes(order: tuple[int, ...]) -> np.ndarray:
        def control(seen: Tensor, dt: Tensor) -> Tensor:
            offset = seen.new_tensor(system.goals[list(order)]) - seen[..., 2:4]
            return gains[0] * offset - gains[1] * seen[..., :2]

        record = evaluation_episodes(system, control, 500, seed)
        return np.stack([record.cost, record.violated.any(0)])

    results = np.stack([episodes(order) for order in itertools.permutations(range(system.agents))])
    best = np.take_along_axis(results, results[:, :1].argmin(0)[None], 0)[0]
    return float(best[0].mean()), float(best[1].mean())


if __name__ == "__main__":
    spread = Particles(load_config("mpe_spread").task)
    gains = min(GAINS, key=lambda gains: pd_episodes(spread, gains, seed=0))
    rows: list[Row] = []
    for seed in (113, 114, 115):
        cost, violation_rate = pd_episodes(spread, gains, seed)
        labels = {"task": "mpe_spread", "seed": seed, "gains": f"{gains[0]:g}, {gains[1]:g}"}
        rows.append(labels | {"cost": cost, "violation_rate": violation_rate})
    write_rows(RESULTS / "references.csv", rows)
