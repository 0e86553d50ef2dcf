"""The figures that only the paper's own tasks have: distances to goals, and a ground truth."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.runs._results import Result, Row
from epi_lightning.rendering._style import colour


def _distances(summary: list[Row]) -> Figure:
    figure = Figure(figsize=(7.5, 1.2 + 0.35 * len(summary)), layout="constrained")
    axes, places = figure.subplots(), range(len(summary))
    axes.barh(
        places,
        [row["mean_distance"] for row in summary],
        xerr=[row["mean_distance_half_width"] or 0.0 for row in summary],
        color=list(map(colour, places)),
    )
    names = [", ".join(filter(None, (row["variant"], row["evaluation"]))) for row in summary]
    axes.set_yticks(places, names)
    axes.set(xlabel="mean distance to the goal", ylim=(len(summary) - 0.5, -0.5))
    return figure


def _beside_the_optimum(episode: list[Row]) -> Figure:
    names = [name for name in episode[0] if f"optimal {name}" in episode[0]]
    figure = Figure(figsize=(3.3 * len(names), 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for index, (label, key) in enumerate(
            {"learned": name, "optimal": f"optimal {name}"}.items()
        ):
            points = [row["time"] for row in episode], [row[key] for row in episode]
            axes.plot(*points, color=colour(index), label=label)
        axes.set(title=name, xlabel="time, s")
    axes.legend(frameon=False)
    return figure


def paper_figures(variants: dict[str, list[Result]], summary: list[Row]) -> Iterator[str]:
    if len(summary) > 1 and all("mean_distance" in row for row in summary):
        yield html.figure(_distances(summary), "The mean distance to the goal. Shorter is better.")
    for name, (run, *_) in variants.items():
        if episode := run.evaluations.get("", {}).get("beside_optimum"):
            caption = f"{name}: along one episode, beside the constrained optimum from each state."
            yield html.figure(_beside_the_optimum(episode), caption)
