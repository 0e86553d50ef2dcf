"""Trains the example plants to the default risk, and scores them in a simulator of its own.

    python benchmarks/risk.py [--seeds 113,114,115] [PLANT[+] ...]

A + means as installed.py installs it. On the first seed the last release also trains and verifies
the plant, just before. Rows go to results/risk.csv, and a second call carries on.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from installed import NOISE, Installed, installation
from plants import FIRST_PLANTS, OPTIMA, Simulator, fit, resumable
from rows import RESULTS, ROOT

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

RELEASE, FIRST_SEED = "85354db", 113
PLANTS = [*FIRST_PLANTS, "overtake", "racer", *(f"{it}+" for it in NOISE)]
DRAWS_A_START, EPISODES, CHUNK = 64, 10_000, 2500
# No count of episodes this small meets that risk, so only the count is timed.
_TIMED = """import sys, time, epi_lightning as epi
def seconds(episodes):
    began = time.process_time()
    epi.verify(sys.argv[1], risk=1e-9, episodes=episodes, search=0, margins=False, jobs=1)
    return time.process_time() - began
count = int(sys.argv[2])
_, few, many = map(seconds, (1, 2, 2 + count))
print(1e6 * (many - few) / count)"""


def release_tree() -> Path:
    if not (tree := ROOT / "runs" / RELEASE).exists():
        tree.parent.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(
            ["tar", "-xC", partial := tempfile.mkdtemp(dir=tree.parent)], input=archive, check=True
        )
        Path(partial).rename(tree)
    return tree


def timed_fit(
    name: str, seed: int, settings: list[str], tree: Path, timed: int
) -> tuple[dict, Row]:
    """The summary, and the times. `verify` is timed on so many episodes."""
    plant, environment = name.rstrip("+"), {"PYTHONPATH": str(tree / "src"), "OMP_NUM_THREADS": "1"}
    config = f"plants/{plant}" if plant in OPTIMA else plant
    with tempfile.TemporaryDirectory() as folder:
        words = installation(plant, Path(folder)) if name != plant else []
        run, seconds = fit(config, seed, "physics_threads=1", *words, *settings, **environment)
        summary = json.loads(Path(run, "summary.json").read_text())
        times = {
            "cpu_seconds": seconds,
            "training_seconds": summary["cpu_seconds"],
            "microseconds": "",
        }
        if timed:
            command = [sys.executable, "-c", _TIMED, run, str(timed)]
            times["microseconds"] = float(subprocess.check_output(command, env=environment))
    return summary, times


def score(name: str, summary: dict) -> Row:
    if (plant := name.rstrip("+")) not in OPTIMA:
        return {"cost": summary["metrics"]["cost"], "violating": "", "episodes": ""}
    simulator, rng = (Simulator if name == plant else Installed)(plant), np.random.default_rng(2)
    policy, scored = (
        epi.load_policy(summary["checkpoint"]),
        simulator.starts(8, np.random.default_rng(1)),
    )
    cost, _ = simulator.run(policy, scored.repeat_interleave(DRAWS_A_START, 0), rng)
    safe = [
        simulator.run(policy, simulator.starts(CHUNK, rng), rng)[1]
        for _ in range(EPISODES // CHUNK)
    ]
    violating = sum(int((~it).sum()) for it in safe)
    return {
        "cost": float(cost.mean() / np.mean(OPTIMA[plant])),
        "violating": violating,
        "episodes": EPISODES,
    }


def measure(name: str, seed: int, settings: list[str]) -> Row:
    is_first = seed == FIRST_SEED
    earlier = timed_fit(name, seed, settings, release_tree(), 2000)[1] if is_first else {}
    summary, times = timed_fit(name, seed, settings, ROOT, 40_960 * is_first)
    certificate = {key: summary["certificate"][key] for key in ("certified", "risk_bound")}
    row = certificate | {"tests": len(summary["tests"])} | score(name, summary) | times
    return row | {f"release_{key}": earlier.get(key, "") for key in times}


if __name__ == "__main__":
    release_tree()
    resumable(__doc__, RESULTS / "risk.csv", PLANTS, measure)
