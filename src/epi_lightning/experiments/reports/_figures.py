"""A report's figures, for one task at a time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from epi_lightning.experiments.runs._results import ENDS, Result, Row, grouped
from epi_lightning.rendering._style import UNSAFE, colour
from epi_lightning.training.callbacks._monitoring import draw_episode
from epi_lightning.verification._result import margin_label

_CURVES = {
    "cost": "evaluation cost",
    "violation_rate": "violating episodes",
    "success_rate": "successful episodes",
    "failure_rate": "episodes that end in failure",
    "z/mean": "mean z*",
    "branch/constraint": "states on the constraint branch",
}
_MARKERS = "osD^vP"


def _legend(figure: Figure, names: list[str], handles: list) -> None:
    # Labels are passed beside their handles, or matplotlib would hide any that starts with "_".
    figure.legend(
        handles, names, loc="outside lower center", ncols=min(4, len(names)), frameon=False
    )


def _draw_curve(axes: Axes, runs: list[Result], name: str, index: int) -> None:
    points = [
        (row["frames"], row[name]) for run in runs for row in run.summary["history"] if name in row
    ]
    by_frames = sorted(grouped(points, lambda point: point[0]).items())
    if by_frames:
        frames = [at for at, _ in by_frames]
        values = [[value for _, value in group] for _, group in by_frames]
        means = [np.mean(group) for group in values]
        axes.plot(frames, means, color=colour(index), marker="." if len(frames) < 4 else None)
        axes.fill_between(
            frames,
            list(map(min, values)),
            list(map(max, values)),
            color=colour(index),
            alpha=0.15,
            lw=0,
        )


def learning_curves(variants: dict[str, list[Result]]) -> Figure:
    rows = [row for runs in variants.values() for run in runs for row in run.summary["history"]]
    shown = [name for name in _CURVES if any(name in row for row in rows)] or ["cost"]
    names = [name for name in shown if name not in ENDS or any(row.get(name) for row in rows)]
    figure = Figure(figsize=(3.3 * max(2, len(names)), 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for index, runs in enumerate(variants.values()):
            _draw_curve(axes, runs, name, index)
        axes.set(title=_CURVES[name], xlabel="environment steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        if name.endswith("_rate") or name == "branch/constraint":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(
        figure,
        list(variants),
        [axes.plot([], [], color=colour(i))[0] for i in range(len(variants))],
    )
    return figure


def cost_against_violations(table: list[Row]) -> Figure:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes, handles = figure.subplots(), []
    for index, row in enumerate(table):
        rate = row["violation_rate"]
        spread = np.abs([[rate - row["violation_rate_low"]], [row["violation_rate_high"] - rate]])
        marker = _MARKERS[index % len(_MARKERS)]
        handles.append(
            axes.errorbar(
                row["cost"],
                rate,
                spread,
                row["cost_half_width"],
                fmt=marker,
                color=colour(index),
                elinewidth=1,
            )
        )
    axes.set(xlabel="cost", ylabel="violating episodes")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(
        figure,
        [", ".join(filter(None, (row["variant"], row["evaluation"]))) for row in table],
        handles,
    )
    return figure


def margin_curves(margins: list[Row]) -> Figure | None:
    """A panel for each change that had room. Both directions of a setting share theirs."""
    panels = grouped([it for it in margins if len(it["curve"]) > 1], margin_label)
    if not panels:
        return None
    columns = len(panels) if len(panels) < 5 else 3
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.3 * columns, 2.8 * rows), layout="constrained")
    for index, (label, own) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        levels, rates = np.array(sorted(point for margin in own for point in margin["curve"])).T
        axes.plot(levels, rates, ".-", color=colour(0), clip_on=False)
        axes.axvline(own[0]["nominal"], color="0.3", linestyle=":")
        for margin in own:
            if margin["tolerated"] is not None:
                axes.axvspan(
                    margin["nominal"], margin["tolerated"], color=colour(2), alpha=0.2, lw=0
                )
            if (first := levels == margin["violates_at"]).any():
                axes.plot(levels[first], rates[first], "x", color=UNSAFE, clip_on=False)
        # Linear below one episode, and logarithmic above: the first violations matter most.
        axes.set_yscale("symlog", linthresh=1 / own[0]["episodes"], linscale=0.4)
        axes.set(xlabel=label, ylim=(0, 1), ylabel="" if index % columns else "violating episodes")
        axes.set_yticks([0, 0.01, 0.1, 1], ["0", "1%", "10%", "100%"])
        axes.locator_params("x", nbins=4)
        axes.xaxis.set_major_formatter("{x:.5g}")
    return figure


def z_through_training(run: Result) -> Figure | None:
    rows = [row for row in run.summary["history"] if "episode" in row]
    if not rows:
        return None
    stages = sorted({min(1, len(rows) - 1), len(rows) // 2, len(rows) - 1})
    figure = Figure(figsize=(4.4 * len(stages), 3.4), layout="constrained")
    grid = figure.subplots(
        2, len(stages), sharex="col", sharey="row", height_ratios=(2, 1), squeeze=False
    )
    names = [it["name"] for it in run.summary["metrics"].get("constraints", [])]
    for stage, (z_axes, branch_axes) in zip(stages, grid.T, strict=True):
        draw_episode(rows[stage]["episode"], names, z_axes, branch_axes)
        z_axes.set_title(f"iteration {rows[stage]['iteration']}")
    return figure
