"""The CSV files in results/. Each row that is written names the commit that measured it."""

import csv
import re
import shlex
import subprocess
from collections.abc import Iterable
from pathlib import Path

from epi_lightning.experiments.runs._results import Row, write_csv

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"
COMMIT = subprocess.getoutput(f"git -C {shlex.quote(str(ROOT))} rev-parse --short HEAD")


def stored_rows(path: Path) -> list[Row]:
    """As text, a negative number would be taken for a formula when it is written again."""
    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines()) if path.exists() else ()
    return [
        {key: float(it) if re.fullmatch(r"-\d[\d.e+-]*", it) else it for key, it in row.items()}
        for row in rows
    ]


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    """Replace the file. A row that was stored before keeps its commit."""
    write_csv(path, [row | {"commit": row.get("commit") or COMMIT} for row in rows])


def add_row(path: Path, row: Row) -> None:
    write_rows(path, [*stored_rows(path), row])


def add_peer(problem: str, controller: str, **figures: float) -> None:
    """A row of the comparison with other tools, in place of any that it had."""
    path, row = RESULTS / "peers.csv", {"problem": problem, "controller": controller} | figures
    others = (
        it for it in stored_rows(path) if (it["problem"], it["controller"]) != (problem, controller)
    )
    write_rows(path, [*others, row])
    print(row, flush=True)
