"""Runs studies, writes one report of them, and replaces their rows in results/STUDY.csv.

    python benchmarks/studies.py [--full] [--jobs N] [--set KEY=VALUE] [STUDY ...]

By default these are the studies behind the paper's figures, at their quick size. Only that size,
with nothing `--set`, goes to results/. A second call carries on from the runs of the same commit.
"""

import argparse
import sys

from rows import COMMIT, RESULTS, ROOT, write_rows

import epi_lightning as epi

OF_THE_FIGURES = (
    *("baselines", "robot_baselines", "losses", "epigraph", "z_offsets", "noise", "intervals"),
    *("z_trajectory", "traditional_epigraph", "discrete_time"),
)
# Each one's arguments of `sweep`.
STUDIES = {name: {"study": name} for name in (*OF_THE_FIGURES, "departures", "design", "defaults")}
STUDIES["reverted"] = {"study": ROOT / "benchmarks" / "reverted.yaml", "quick": False}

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
        swept = epi.sweep(**given | STUDIES[name], output=runs / name, jobs=asked.jobs)
        if swept["failed"]:
            sys.exit(f"error: runs in {runs / name} failed, so results/{name}.csv is as it was")
        if is_recorded:
            write_rows(RESULTS / f"{name}.csv", swept["rows"])
    print("Wrote", epi.report([runs / name for name in asked.studies], runs / "report"))
