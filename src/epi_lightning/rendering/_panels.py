"""A user's system over time: a panel for each state, control and constraint, in its own unit."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epi_lightning.rendering._trajectories import (
    UNSAFE,
    colour,
    headline,
    moving_states,
    plain,
    time_unit,
    times,
)
from epi_lightning.systems.core._episodes import task_spec
from epi_lightning.systems.core._system import Record, System

_MOST = {"state": 16, "control": 8, "constraint": 8}


@dataclass
class _Panel:
    kind: str
    name: str
    values: np.ndarray  # [steps + 1, episodes]
    limits: tuple[float, ...] = ()


def _panels(system: System, record: Record) -> tuple[list[_Panel], list[str]]:
    """Those to draw, and a note for each kind that has too many."""
    task = task_spec(system)
    states = np.stack([system.state(physics) for physics in record.physics])
    used = np.arange(task.action_dim) < np.array(task.action_sizes)[:, None]
    low, high = np.array(task.control_low), np.array(task.control_high)
    controls = low + (high - low) * (record.action[:, :, used].clip(-1, 1) + 1) / 2
    # An interval's value is drawn as a step that ends with it.
    controls, worst = (np.concatenate([it[:1], it]) for it in (controls, record.constraint))
    breaches = ((record.constraint > 0) & record.alive[..., None]).any(0).sum(0)
    groups = [
        [
            _Panel("state", task.state_names[i], states[..., i])
            for i in moving_states(system, states)
        ],
        [
            _Panel("control", name, controls[..., i], (low[i], high[i]))
            for i, name in enumerate(task.control_names)
        ],
        [
            _Panel("constraint", task.constraint_names[i], worst[..., i], (0.0,))
            for i in np.argsort(-breaches, kind="stable")
        ],
    ]
    shown, notes = list[_Panel](), []
    for (kind, most), group in zip(_MOST.items(), groups, strict=True):
        shown += group[:most]
        notes += [f"{most} of {len(group)} {kind}s"] * (len(group) > most)
    return shown, notes


def _draw(axes: Axes, panel: _Panel, record: Record, time: np.ndarray) -> list[Line2D]:
    shade = colour(list(_MOST).index(panel.kind))
    style = "default" if panel.kind == "state" else "steps-pre"
    lines, broken = [], False
    for episode, steps in enumerate(record.alive.sum(0)):
        at, values = time[: steps + 1, episode], panel.values[: steps + 1, episode]
        lines += axes.plot(at, values, color=shade, linewidth=1, alpha=0.7, drawstyle=style)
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


def panel_figure(system: System, record: Record, dpi: int = 130) -> tuple[Figure, list[Line2D]]:
    """The figure, and its curves, whose x is the time in `time_unit`."""
    panels, notes = _panels(system, record)
    columns = min(5, max(2, round(np.sqrt(len(panels) * 0.8))))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.2 * columns, 1.6 * rows + 0.8), dpi=dpi, layout="constrained")
    time = times(record)
    seconds, unit = time_unit(time.max())
    lines = []
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=next(iter(figure.axes), None))
        lines += _draw(axes, panel, record, time / seconds)
        if index + columns >= len(panels):
            axes.set_xlabel(f"time ({unit})", fontsize="small")
    figure.suptitle(headline(system, record) + f"\nshowing {', '.join(notes)}" * bool(notes))
    return figure, lines
