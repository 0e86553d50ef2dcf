"""Runs studies, writes one report of them, and replaces their rows in results/STUDY.csv.

    python benchmarks/studies.py [--full] [--jobs N] [--set KEY=VALUE] [STUDY ...]

By default these are the studies behind the paper's figures, at their quick size. Only that size,
with nothing `--set`, goes to results/. A second call carries on from the runs of the same commit.
"""

import argparse
import shutil
import sys
from pathlib import Path

from rows import COMMIT, RESULTS, ROOT, write_rows

import epi_lightning as epi
from epi_lightning.config._study import read_study
from epi_lightning.tasks._settings import settings_of

OF_THE_FIGURES = (
    *("baselines", "robot_baselines", "losses", "epigraph", "z_offsets", "noise", "intervals"),
    *("z_trajectory", "traditional_epigraph", "discrete_time"),
)
# Each one's arguments of `sweep`.
STUDIES = {name: {"study": name} for name in (*OF_THE_FIGURES, "departures", "design", "defaults")}
STUDIES["reverted"] = {"study": ROOT / "benchmarks" / "reverted.yaml", "quick": False}


def copy_twins(folder: Path, study: str | Path, quick: bool, **_: object) -> None:
    """Several studies have the default as a variant, which needs training only once."""
    for run in read_study(study, quick).runs(settings_of):
        own, digest = folder / run.folder_name, run.folder_name.rpartition("-")[2]
        twin = next(folder.parent.glob(f"*/*-{digest}/result.json"), None)
        if twin and not own.exists():
            shutil.copytree(twin.parent, own)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=OF_THE_FIGURES)
    parser.add_argument("--full", action="store_true", help="the paper's size")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    asked = parser.parse_args()
    if unknown := sorted(set(asked.studies) - set(STUDIES)):
        parser.error(f"there is no {unknown[0]}. Choose from: {', '.join(STUDIES)}.")
    is_recorded = not (asked.full or asked.set or asked.seeds)
    runs = ROOT / "runs" / f"studies-{COMMIT}{'' if is_recorded else '-other'}"
    for name in asked.studies:
        given = {"quick": not asked.full, "overrides": asked.set, "seeds": asked.seeds}
        copy_twins(runs / name, **(given := given | STUDIES[name]))
        swept = epi.sweep(**given, output=runs / name, jobs=asked.jobs)
        if swept["failed"]:
            sys.exit(f"error: runs in {runs / name} failed, so results/{name}.csv is as it was")
        if is_recorded:
            write_rows(RESULTS / f"{name}.csv", swept["rows"])
    print("Wrote", epi.report([runs / name for name in asked.studies], runs / "report"))
