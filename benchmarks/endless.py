"""Trains example plants with `task.clock.endless`, and runs each for ten episodes' time.

    python benchmarks/endless.py [--seeds 113,114,115] [--set KEY=VALUE ...] [PLANT ...]

Rows go to results/endless.csv, and a second call carries on.
"""

import numpy as np
from plants import EPISODES, Simulator, fit, resumable
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row


def measure(name: str, seed: int, settings: list[str]) -> Row:
    run, cpu_seconds = fit(f"plants/{name}", seed, "task.clock.endless=true", *settings)
    plant, rng = Simulator(name, substeps=4), np.random.default_rng(2)
    plant.clock.steps *= 10
    _, safe = plant.run(epi.load_policy(run), plant.starts(EPISODES, rng), rng)
    return {"violating": int((~safe).sum()), "episodes": EPISODES, "cpu_seconds": cpu_seconds}


if __name__ == "__main__":
    plants = ["platoon", "unicycles", "overtake"]
    resumable(__doc__, RESULTS / "endless.csv", plants, measure)
