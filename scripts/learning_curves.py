"""Draws docs/figures/learning_curves.png from the runs of `sweep defaults`.

usage: python scripts/learning_curves.py RUN...
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from epi_lightning.experiments.runs._results import grouped

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "learning_curves.png"

if __name__ == "__main__":
    summaries = [json.loads(Path(run, "summary.json").read_text()) for run in sys.argv[1:]]
    tasks = grouped(summaries, lambda summary: summary["task"])
    figure = Figure(figsize=(1.7 * len(tasks), 3.6), layout="constrained")
    columns = figure.subplots(2, len(tasks), sharex=True, squeeze=False).T
    for (costs, violations), (task, runs) in zip(columns, tasks.items(), strict=True):
        for run in runs:
            history = run["history"][1:]  # the untrained policy would set the scale
            for axes, name in ((costs, "cost"), (violations, "violation_rate")):
                values = [row[name] for row in history]
                axes.plot([row["iteration"] for row in history], values, lw=1)
        costs.set_title(task.removeprefix("mpe_"))
        violations.set(xlabel="iteration", ylim=(-0.04, 1.04))
        violations.yaxis.set_major_formatter(PercentFormatter(1))
    columns[0][0].set_ylabel("cost")
    columns[0][1].set_ylabel("violating episodes")
    figure.savefig(FIGURE, dpi=90)
