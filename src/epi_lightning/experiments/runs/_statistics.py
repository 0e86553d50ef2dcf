"""Means over seeds, with 95% intervals."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from epi_lightning.experiments.runs._results import Row, grouped
from epi_lightning.systems.core._metrics import rate_interval

_AVERAGED = (
    *("cost", "distance", "fall_rate", "success_rate", "failure_rate"),
    *("score", "mean_distance", "capture_rate", "lqr_cost"),
    *("value_error", "value_error_in_transient", "action_error", "cpu_seconds"),
)


def mean_and_half_width(values: Sequence[float]) -> tuple[float, float | None]:
    """Student's interval; None where one seed gives none."""
    count = len(values)
    if count < 2:
        return float(values[0]), None
    spread = np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values)), float(stdtrit(count - 1, 0.975) * spread)


def over_seeds(rows: list[Row]) -> list[Row]:
    """One row for each task, variant and evaluation."""
    table = []
    labels = ("task", "variant", "evaluation")
    for key, runs in grouped(rows, lambda row: tuple(row[label] for label in labels)).items():
        row: Row = dict(zip(labels, key, strict=True)) | {"seeds": len(runs)}
        for name in _AVERAGED:
            if all(run.get(name) not in (None, "") for run in runs):
                row[name], row[f"{name}_half_width"] = mean_and_half_width(
                    [float(run[name]) for run in runs]
                )
        rates = [float(run["violation_rate"]) for run in runs]
        episodes = [int(run["episodes"]) for run in runs]
        violating = round(float(np.dot(rates, episodes)))
        # The binomial ignores the seeds' spread, and Student's is empty when all seeds give 0.
        low, high = rate_interval(violating, sum(episodes))
        mean, half_width = mean_and_half_width(rates)
        row["violation_rate"] = violating / sum(episodes)
        row["violation_rate_low"] = max(0.0, min(low, mean - (half_width or 0.0)))
        row["violation_rate_high"] = min(1.0, max(high, mean + (half_width or 0.0)))
        table.append(row)
    return table
