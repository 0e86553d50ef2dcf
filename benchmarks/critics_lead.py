"""Trains the paper's tasks by its Algorithm 1, and scores each policy on 2,000 fresh episodes.

    python benchmarks/critics_lead.py [--seeds 113,114,115,116,117] [TASK ...]

Rows go to results/critics_lead.csv, and a second call carries on.
"""

from plants import fit, resumable
from rows import RESULTS, ROOT

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

TASKS = sorted(path.stem for path in (ROOT / "conf" / "paper").glob("*.yaml"))
EPISODES = 2000


def measure(task: str, seed: int, settings: list[str]) -> Row:
    run, cpu_seconds = fit(f"paper/{task}", seed, "physics_threads=1", *settings)
    metrics = epi.evaluate(run, episodes=EPISODES, seed=seed)
    return {name: metrics.get(name, "") for name in ("cost", "distance", "fall_rate")} | {
        "violating": round(metrics["violation_rate"] * EPISODES),
        "episodes": EPISODES,
        "cpu_seconds": cpu_seconds,
    }


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "critics_lead.csv", TASKS, measure, "113,114,115,116,117")
