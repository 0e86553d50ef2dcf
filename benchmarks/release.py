"""Whole `fit` commands with default settings, beside those of the last release.

    python benchmarks/release.py [--seeds 113] [CONFIG ...]

Both share one core at once, so that they meet the same load. It needs Linux and git. Rows go to
results/release.csv, and a second call carries on.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from plants import EPISODES, FIRST_PLANTS, resumable
from rows import RESULTS, ROOT
from same_weights import source_tree

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

RELEASE = "829a2b9"
CONFIGS = {name: f"plants/{name}" for name in FIRST_PLANTS}
CONFIGS |= {"mpe_formation": "mpe_formation", "rod": str(ROOT / "benchmarks" / "rod.yaml")}


def measure(name: str, seed: int, settings: list[str]) -> Row:
    core, row = {min(os.sched_getaffinity(0))}, {}
    with tempfile.TemporaryDirectory() as folder:
        trees = {"": ROOT, "released_": source_tree(RELEASE, Path(folder))}
        words = ["-m", "epi_lightning", "fit", f"--config={CONFIGS[name]}", f"{seed=}"]
        processes = {
            prefix: subprocess.Popen(
                [sys.executable, *words, *settings, f"run_dir={folder}/{prefix}run"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": str(tree / "src"), "OMP_NUM_THREADS": "1"},
                preexec_fn=lambda: os.sched_setaffinity(0, core),
            )
            for prefix, tree in trees.items()
        }
        for prefix, process in processes.items():
            used = os.wait4(process.pid, 0)[2]
            row[f"{prefix}cpu_seconds"] = used.ru_utime + used.ru_stime
            row[f"{prefix}megabytes"] = used.ru_maxrss / 1000
        for prefix in trees:
            metrics = epi.evaluate(f"{folder}/{prefix}run", episodes=EPISODES)
            row[f"{prefix}cost"] = metrics["cost"]
            row[f"{prefix}violating"] = round(metrics["violation_rate"] * EPISODES)
    return row


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "release.csv", list(CONFIGS), measure, "113", jobs=1)
