"""Still pictures of episodes, with violations marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from epi_lightning.envs._ant import Ant
from epi_lightning.envs._half_cheetah import HalfCheetah
from epi_lightning.envs._oscillator import Oscillator
from epi_lightning.envs._particles import Particles
from epi_lightning.envs._system import Record, System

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


def colour(index: int) -> str:
    """Never red, which marks violations."""
    return _COLOURS[index % len(_COLOURS)]


def times(record: Record) -> np.ndarray:
    return np.vstack([np.zeros(record.dt.shape[1]), record.dt.cumsum(0)])


def curves(system: System, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
    """One episode as lines in the picture: [points, lines, (x, y)]."""
    if isinstance(system, Particles):
        points = physics.reshape(len(physics), -1, 2)
        return points[:, [*range(system.agents), *[-2] * system.has_prey]]
    if isinstance(system, Ant):
        return physics[:, None, 1:3]
    if isinstance(system, HalfCheetah):
        heights = np.stack(
            [physics[:, 1], physics[:, 1] - system.measure_constraint(physics)[:, 0]], 1
        )
    elif isinstance(system, Oscillator):
        heights = physics[:, ::2]
    else:
        heights = system.state(physics)[:, :_MOST_CURVES]
    return np.stack(np.broadcast_arrays(time[:, None], heights), -1)


def _line_names(system: System, count: int) -> list[str]:
    if isinstance(system, Particles):
        return [f"agent {i + 1}" for i in range(system.agents)] + ["prey"] * system.has_prey
    names = {Ant: ["torso"], HalfCheetah: ["cheetah", "safe limit"], Oscillator: ["x1", "x2"]}
    return names.get(type(system), [f"x[{i}]" for i in range(count)])


def draw_scenery(axes: Axes, system: System, record: Record) -> None:
    axes.set(xlabel="time (s)", ylabel="state")
    if isinstance(system, (Oscillator, HalfCheetah)):
        axes.set_ylabel("position (m)")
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


def draw_trajectories(axes: Axes, system: System, record: Record) -> None:
    draw_scenery(axes, system, record)
    marks = []
    for episode, time in enumerate(times(record).T):
        physics = record.physics[:, episode]
        lines = curves(system, physics, time)
        if isinstance(system, Ant):
            lines = lines - [0.0, physics[0, -1]]  # so that every episode shares one corridor
        names = _line_names(system, lines.shape[1])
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
    violating = int(record.violated.any(0).sum())
    axes.set_title(
        f"cost {record.cost.mean():.4g}, {violating} of {len(record.cost)} episodes violate"
    )
