"""A panel for each state, signal, control and constraint over time, in its own unit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epi_lightning.rendering._style import UNSAFE, colour, headline, plain, time_unit
from epi_lightning.training._traces import KINDS, Trace, Traces


def _style(panel: Trace) -> str:
    return {"state": "default", "signal": "steps-post"}.get(panel.kind, "steps-pre")


def _draw(axes: Axes, panel: Trace, lengths: np.ndarray, time: np.ndarray) -> list[Line2D]:
    shade = colour(KINDS.index(panel.kind))
    style = _style(panel)
    lines, broken = [], False
    for episode, steps in enumerate(lengths):
        at, values = time[: steps + 1, episode], panel.values[: steps + 1, episode]
        lines += axes.plot(at, values, color=shade, linewidth=1, alpha=0.7, drawstyle=style)
        if np.isnan(values[0]) and np.isfinite(values[-1]):  # a final constraint has one value
            lines += axes.plot(at[-1:], values[-1:], ".", color=shade)
        if panel.kind == "constraint" and (unsafe := values[1:] > 0).any():
            middles, broken = (at[1:] + at[:-1]) / 2, True
            lines += axes.plot(middles[unsafe], values[1:][unsafe], "x", color=UNSAFE, markersize=4)
    for limit in panel.limits:
        axes.axhline(limit, color="0.4", linewidth=0.8, linestyle="--")
    title = f"{panel.kind}: {plain(panel.name)}" + ", violated" * broken
    axes.set_title(title, fontsize="small", color=UNSAFE if broken else "black", loc="right")
    axes.tick_params(labelsize="x-small")
    axes.yaxis.get_offset_text().set_fontsize("x-small")
    return lines


def panel_figure(
    traces: Traces, dpi: int = 130, beside: Traces | None = None
) -> tuple[Figure, list[Line2D]]:
    """The figure, and its curves, whose x is the time in `time_unit`. Those `beside` are dotted."""
    panels, notes = traces.traces, traces.notes
    columns = min(5, max(2, round(np.sqrt(len(panels) * 0.8))))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.2 * columns, 1.6 * rows + 0.8), dpi=dpi, layout="constrained")
    time = traces.time
    seconds, unit = time_unit(time.max())
    lines = []
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=next(iter(figure.axes), None))
        lines += _draw(axes, panel, traces.lengths, time / seconds)
        for other in beside.traces if beside else ():
            if beside and (other.kind, other.name) == (panel.kind, panel.name):
                for episode, steps in enumerate(beside.lengths):
                    at, values = (it[: steps + 1, episode] for it in (beside.time, other.values))
                    axes.plot(at / seconds, values, "k:", linewidth=1, drawstyle=_style(panel))
        if index + columns >= len(panels):
            axes.set_xlabel(f"time ({unit})", fontsize="small")
    figure.suptitle(headline(traces.tally) + f"\nshowing {', '.join(notes)}" * bool(notes))
    return figure, lines
