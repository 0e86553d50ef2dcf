"""Trains the reactor as each kind of FMU with default settings, and scores it as risk.py does.

    python benchmarks/fmu.py [--seeds 201] [KIND ...]

It needs a C compiler. Rows go to results/fmu.csv, and a second call carries on.
"""

import json
import runpy
import tempfile
from pathlib import Path

import risk
from plants import resumable
from rows import RESULTS, ROOT

from epi_lightning.experiments.runs._results import Row

BUILDER = ROOT / "tests" / "systems" / "fmu" / "built_fmus.py"
VERSIONS = {"model_exchange": 2, "co_simulation": 3}


def measure(kind: str, seed: int, settings: list[str]) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        fmu = runpy.run_path(str(BUILDER))["build"](Path(folder, "a.fmu"), VERSIONS[kind], kind)
        words = f"task.name={BUILDER}:Reactor", f"task.arguments={json.dumps({'fmu': fmu})}"
        return risk.measure("reactor", seed, [*words, *settings])


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "fmu.csv", list(VERSIONS), measure, "201")
