"""What `verify` finds, and what it costs.

usage: python benchmarks/verification.py search      planted failures, to results/planted.csv
       python benchmarks/verification.py speed RUN   certificates, to results/speed/certificate.csv
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from rows import RESULTS, ROOT, write_rows

import epi_lightning
from epi_lightning.experiments.runs._results import Row

SYSTEMS = ROOT / "tests" / "verification" / "planted.py"
RISK, SEEDS = 1e-7, range(5)
IN_THE_START = {"task.clock.intervals": [0.01], "task.arguments.risk": RISK}
PLANTED = {
    **dict.fromkeys(("Needle", "Gaussian", "Cliff", "Load"), IN_THE_START),
    # The sum of 4 uniform intervals is within s widths of its greatest with chance s⁴ / 4!.
    "Timer": {"task.arguments.limit": 0.08 - 0.01 * (24 * RISK) ** 0.25},
}


def planted(folder: str) -> Iterator[Row]:
    """No policy changes these systems' risk, so one iteration of training will do."""
    for name, changes in PLANTED.items():
        clock = {"low": 0.01, "high": 0.02, "steps": 4}
        task = {"name": f"{SYSTEMS}:{name}", "clock": clock}
        brief = {"iterations": 1, "risk": 0.5, "run_dir": f"{folder}/{name}"}
        run = epi_lightning.fit({"task": task, **brief})
        for seed in SEEDS:
            result = epi_lightning.verify(
                run["checkpoint"], changes, risk=1e-3, seed=seed, margins=False
            )
            names = "violated", "first_violation", "episodes", "estimated_risk"
            found = {key: result["worst_case"][key] for key in names}
            yield {"system": name, "risk": RISK, "seed": seed} | found


def speed(run: str, folder: str) -> Iterator[Row]:
    """Whole commands, start-up included. Memory is the largest process's peak."""
    for episodes in (10_000, 100_000):
        words = ["verify", run, "--episodes", str(episodes), "--search", "0", "--no_margins"]
        command = [sys.executable, "-m", "epi_lightning", *words, "--json", "--output", folder]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            result = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
        yield {
            "run": Path(run).name,
            "episodes": episodes,
            "violations": result["violations"],
            "risk_bound": result["risk_bound"],
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "wall_seconds": time.perf_counter() - began,
            "peak_megabytes": usage.ru_maxrss / 1024,
            "load": os.getloadavg()[0],
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["search"]:
                write_rows(RESULTS / "planted.csv", list(planted(scratch)))
            case ["speed", given]:
                rows = list(speed(given, scratch))
                write_rows(RESULTS / "speed" / "certificate.csv", rows)
            case _:
                sys.exit(__doc__)
