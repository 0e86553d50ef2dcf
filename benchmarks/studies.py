"""Runs studies at their quick size, and replaces their rows in results/STUDY.csv.

    python benchmarks/studies.py [--jobs N] [STUDY ...]

By default these are the studies of docs/paper.md. A second call carries on from the runs of
the same commit.
"""

import argparse
import sys

from rows import COMMIT, RESULTS, ROOT, write_rows

import epi_lightning as epi

QUICK = "losses epigraph z_trajectory z_offsets noise discrete_time design intervals".split()  # noqa: SIM905
# Each one's arguments of `sweep`.
STUDIES = {name: {"study": name, "quick": True} for name in [*QUICK, "defaults"]} | {
    "reverted": {"study": ROOT / "benchmarks" / "reverted.yaml"},
    "paper": {"config": "paper/mpe_target", "seeds": [113]},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*QUICK, "reverted", "paper"])
    parser.add_argument("--jobs", type=int)
    asked = parser.parse_args()
    if unknown := sorted(set(asked.studies) - set(STUDIES)):
        parser.error(f"there is no {unknown[0]}. Choose from: {', '.join(STUDIES)}.")
    for name in asked.studies:
        folder = ROOT / "runs" / f"{name}-{COMMIT}"
        swept = epi.sweep(**STUDIES[name], output=folder, jobs=asked.jobs)
        if swept["failed"]:
            sys.exit(f"error: runs in {folder} failed, so results/{name}.csv is left as it was")
        write_rows(RESULTS / f"{name}.csv", swept["rows"])
