"""Trains the example plants to the default risk, and scores them in a simulator of its own.

    python benchmarks/risk.py [--seeds 201,202,203] [--set KEY=VALUE] [PLANT[+] ...]

A + means as installed.py installs it. Any other config may be named, and keeps the scores of its
own final evaluation. Rows go to results/risk.csv, and a second call carries on.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from installed import NOISE, Installed, installation
from plants import OPTIMA, Simulator, fit, resumable, scored
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

PLANTS = [*OPTIMA, *(f"{it}+" for it in NOISE)]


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
        metrics = summary["metrics"]
        counts = {"violating": round(metrics["violation_rate"] * metrics["episodes"])}
        own = {key: metrics[key] for key in ("episodes", "distance", "fall_rate") if key in metrics}
        return {"cost": metrics["cost"]} | counts | own
    simulator = (Simulator if name == plant else Installed)(plant)
    return scored(simulator, epi.load_policy(summary["checkpoint"]))


def measure(name: str, seed: int, settings: list[str]) -> Row:
    with fitted(name, seed, settings) as (summary, seconds):
        return outcome(summary, seconds) | score(name, summary)


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "risk.csv", PLANTS, measure)
