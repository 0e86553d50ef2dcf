"""Still pictures of episodes, with violations marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from epi_lightning.rendering._team_pictures import draw_team
from epi_lightning.systems.core._episodes import state_names
from epi_lightning.systems.core._metrics import by_constraint
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.team._task import Team
from epi_lightning.tasks._ant import Ant
from epi_lightning.tasks._half_cheetah import HalfCheetah
from epi_lightning.tasks._oscillator import Oscillator
from epi_lightning.tasks._particles import Particles

UNSAFE = "#d62728"
_COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#8c564b",
    "#7f7f7f",
    "#6a3d9a",
    "#000000",
    "#bcbd22",
)
_MOST_CURVES = 8
# The shortest span that each unit is used for, its length in seconds, and its symbol.
_TIME_UNITS = (
    (3 * 86400, 86400, "days"),
    (3 * 3600, 3600, "h"),
    (1200, 60, "min"),
    (0.1, 1, "s"),
    (1e-3, 1e-3, "ms"),
    (1e-6, 1e-6, "\N{MICRO SIGN}s"),
    (0, 1e-9, "ns"),
)


def colour(index: int) -> str:
    """Never red, which marks violations."""
    return _COLOURS[index % len(_COLOURS)]


def times(record: Record) -> np.ndarray:
    return np.vstack([np.zeros(record.dt.shape[1]), record.dt.cumsum(0)])


def time_unit(span: float) -> tuple[float, str]:
    """The unit that suits a `span` in seconds: its length, and its symbol."""
    return next((length, symbol) for least, length, symbol in _TIME_UNITS if span >= least)


def plain(name: str) -> str:
    """A user's name as text that Matplotlib does not take for mathematics."""
    return name.replace("$", r"\$")


def has_scenery(system: System) -> bool:
    """Whether the task has a picture of its own."""
    return isinstance(system, (Particles, Ant, HalfCheetah, Oscillator, Team))


def moving_states(system: System, states: np.ndarray) -> list[int]:
    """The columns of states [steps, episodes, d] that are neither constant nor the time."""
    names, moves = state_names(system, states.shape[-1]), np.ptp(states, axis=0).any(0)
    return [index for index, name in enumerate(names) if moves[index] and name != "t"]


def headline(system: System, record: Record) -> str:
    violating = int(record.violated.any(0).sum())
    title = f"cost {record.cost.mean():.4g}, {violating} of {len(record.cost)} episodes violate"
    broken = [plain(it["name"]) for it in by_constraint(system, record) if it["violation_rate"]]
    if broken and system.constraints > 1:
        title += "\n" + ", ".join(broken[:3]) + ", ..." * (len(broken) > 3)
    return title


def curves(system: System, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
    """One episode of a built-in task as lines in the picture: [points, lines, (x, y)]."""
    if isinstance(system, Particles):
        points = physics.reshape(len(physics), -1, 2)
        return points[:, [*range(system.agents), *[-2] * system.has_prey]]
    if isinstance(system, Ant):
        return physics[:, None, 1:3]
    if isinstance(system, HalfCheetah):
        heights = np.stack(
            [physics[:, 1], physics[:, 1] - system.measure_constraint(physics)[:, 0]], 1
        )
    else:
        heights = physics[:, ::2]
    return np.stack(np.broadcast_arrays(time[:, None], heights), -1)


def _line_names(system: System) -> list[str]:
    if isinstance(system, Particles):
        return [f"agent {i + 1}" for i in range(system.agents)] + ["prey"] * system.has_prey
    names = {Ant: ["torso"], HalfCheetah: ["cheetah", "safe limit"], Oscillator: ["x1", "x2"]}
    return names[type(system)]


def draw_scenery(axes: Axes, system: System, record: Record) -> None:
    axes.set(xlabel="time (s)", ylabel="position (m)")
    if isinstance(system, (Particles, Ant)):
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
    if isinstance(system, Particles):
        for x, y, radius in system.obstacles:
            axes.add_patch(Circle((x, y), radius, color="0.55", linewidth=0))
        own = system.config.objective == "goals"
        for index, goal in enumerate([] if system.has_prey else system.goals):
            axes.plot(*goal, "*", color=colour(index) if own else "0.2", markersize=13)
    if isinstance(system, Ant):
        x = np.linspace(record.physics[..., 1].min() - 1, record.physics[..., 1].max() + 1)
        centre, config = system.centre(x), system.config
        for side in (-1, 1):
            wall = centre + side * config.wall_distance
            axes.plot(x, wall, color="0.3")
            axes.fill_between(
                x, wall, wall - side * config.unsafe_width, color=UNSAFE, alpha=0.12, lw=0
            )


def _draw_lanes(axes: Axes, system: System, record: Record) -> None:
    """Each state in a lane of its own, scaled to its range, so that none dwarfs another."""
    states, time = np.stack([system.state(physics) for physics in record.physics]), times(record)
    seconds, unit = time_unit(time.max())
    names, labels = state_names(system, states.shape[-1]), []
    for lane, column in enumerate(moving_states(system, states)[:_MOST_CURVES]):
        values = states[..., column]
        heights = 0.85 * ((values - values.min()) / np.ptp(values) - 0.5) - lane
        axes.plot(time / seconds, heights, color=colour(lane), linewidth=1, alpha=0.7)
        labels.append(f"{plain(names[column])}\n{values.min():.4g} to {values.max():.4g}")
    axes.set_yticks(-np.arange(len(labels)), labels, fontsize="x-small")
    axes.set_xlabel(f"time ({unit})")
    if record.violated.any():
        when = ((time[1:] + time[:-1]) / 2)[record.violated] / seconds
        axes.plot(when, np.full(len(when), 0.6), "x", color=UNSAFE, markersize=5)


def draw_trajectories(axes: Axes, system: System, record: Record) -> None:
    axes.set_title(headline(system, record))
    if isinstance(system, Team):
        draw_team(axes, system, record, UNSAFE)
        return
    if not has_scenery(system):
        _draw_lanes(axes, system, record)
        return
    draw_scenery(axes, system, record)
    marks = []
    for episode, time in enumerate(times(record).T):
        physics = record.physics[:, episode]
        lines = curves(system, physics, time)
        if isinstance(system, Ant):
            lines = lines - [0.0, physics[0, -1]]  # so that every episode shares one corridor
        names = _line_names(system)
        for index, name in enumerate(names):
            label = name if episode == 0 and len(names) <= _MOST_CURVES else None
            axes.plot(*lines[:, index].T, color=colour(index), linewidth=1, alpha=0.7, label=label)
        unsafe = (record.constraint[:, episode] > 0) & record.alive[:, episode, None]
        step, which = np.nonzero(unsafe)
        which = which if isinstance(system, Particles) else 0 * which
        marks.append((lines[step, which] + lines[step + 1, which]) / 2)
    if len(points := np.concatenate(marks)):
        axes.plot(*points.T, "x", color=UNSAFE, markersize=5, label="violation")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", frameon=False)
