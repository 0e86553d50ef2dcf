"""Trains the example plants to the default risk, and scores them in a simulator of its own.

    python benchmarks/risk.py [--seeds 113,114,115] [PLANT[+] ...]

A + means as installed.py installs it. Rows go to results/risk.csv, and a second call carries on.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from installed import NOISE, Installed, installation
from plants import FIRST_PLANTS, OPTIMA, Simulator, fit, resumable
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

PLANTS = [*FIRST_PLANTS, "overtake", "racer", *(f"{it}+" for it in NOISE)]
DRAWS_A_START, EPISODES = 64, 2000


@contextmanager
def fitted(
    name: str, seed: int, settings: list[str], **environment: str
) -> Iterator[tuple[dict, float]]:
    """A whole command's summary and CPU seconds, while an installed plant's file exists."""
    plant = name.rstrip("+")
    config = f"plants/{plant}" if plant in OPTIMA else plant
    with tempfile.TemporaryDirectory() as folder:
        words = installation(plant, Path(folder)) if name != plant else []
        run, seconds = fit(config, seed, "physics_threads=1", *words, *settings, **environment)
        yield json.loads(Path(run, "summary.json").read_text()), seconds


def outcome(summary: dict, seconds: float) -> Row:
    certificate = {key: summary["certificate"][key] for key in ("certified", "risk", "risk_bound")}
    counts = {"tests": len(summary["tests"]), "iterations": summary["iteration"]}
    return certificate | counts | {"cpu_seconds": seconds}


def score(name: str, summary: dict) -> Row:
    if (plant := name.rstrip("+")) not in OPTIMA:
        return {"cost": summary["metrics"]["cost"], "violating": "", "episodes": ""}
    simulator, rng = (Simulator if name == plant else Installed)(plant), np.random.default_rng(2)
    policy, scored = (
        epi.load_policy(summary["checkpoint"]),
        simulator.starts(8, np.random.default_rng(1)),
    )
    cost, _ = simulator.run(policy, scored.repeat_interleave(DRAWS_A_START, 0), rng)
    _, safe = simulator.run(policy, simulator.starts(EPISODES, rng), rng)
    return {
        "cost": float(cost.mean() / np.mean(OPTIMA[plant])),
        "violating": int((~safe).sum()),
        "episodes": EPISODES,
    }


def measure(name: str, seed: int, settings: list[str]) -> Row:
    with fitted(name, seed, settings) as (summary, seconds):
        return outcome(summary, seconds) | score(name, summary)


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "risk.csv", PLANTS, measure)
