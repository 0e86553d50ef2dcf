"""Built-in tasks whose episodes are lines among some scenery."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from epi_lightning.rendering._frames import Timeline, pixels
from epi_lightning.rendering._style import UNSAFE, colour
from epi_lightning.rendering.pictures._picture import S, Scene
from epi_lightning.tasks._oscillator import Oscillator
from epi_lightning.tasks._particles import Particles

_MOST_LABELS = 8


def over_time(time: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(time[:, None], heights), -1)


def seen_from_above(axes: Axes) -> None:
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")


class Paths(Scene[S]):
    """Line i is marked where constraint i is violated."""

    @abstractmethod
    def names(self) -> list[str]:
        """Of the lines."""

    @abstractmethod
    def lines(self, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
        """One episode: [points, lines, (x, y)]."""

    def draw_scenery(self, axes: Axes) -> None:
        axes.set(xlabel="time (s)", ylabel="position (m)")

    def radii(self) -> list[float]:
        """Of the discs that move along the lines, if there are any."""
        return []

    def draw_paths(self, axes: Axes) -> None:
        self.draw_scenery(axes)
        record, names, marks = self.record, self.names(), []
        for episode, time in enumerate(record.times.T):
            lines = self.lines(record.physics[:, episode], time)
            for index, name in enumerate(names):
                label = name if episode == 0 and len(names) <= _MOST_LABELS else None
                axes.plot(*lines[:, index].T, color=colour(index), lw=1, alpha=0.7, label=label)
            unsafe = (record.constraint[:, episode] > 0) & record.alive[:, episode, None]
            step, which = np.nonzero(unsafe)
            marks.append((lines[step, which] + lines[step + 1, which]) / 2)
        if len(points := np.concatenate(marks)):
            axes.plot(*points.T, "x", color=UNSAFE, markersize=5, label="violation")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", frameon=False)

    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        figure = Figure(figsize=(4.8, 4.8), dpi=100)
        canvas, axes = FigureCanvasAgg(figure), figure.subplots()
        figure.subplots_adjust(left=0.16, right=0.97, bottom=0.11, top=0.93)
        self.draw_scenery(axes)
        lines = self.lines(timeline.physics, timeline.time)
        trails = [
            axes.plot(*line.T, color=colour(i), alpha=0.6)[0]
            for i, line in enumerate(lines.swapaxes(0, 1))
        ]
        discs = [Circle(tuple(lines[0, i]), size, zorder=3) for i, size in enumerate(self.radii())]
        for disc in discs:
            axes.add_patch(disc)
        if discs:
            axes.margins(0.1)
        canvas.draw()
        axes.set_autoscale_on(False)
        axes.set_adjustable("box")
        for frame, unsafe in enumerate(timeline.unsafe):
            for index, trail in enumerate(trails):
                trail.set_data(*lines[: frame + 1, index].T)
            for index, disc in enumerate(discs):
                disc.set_center(tuple(lines[frame, index]))
                disc.set_color(UNSAFE if unsafe[index : index + 1].any() else colour(index))
            title = f"{timeline.time[frame]:.2f} s" + ", violation" * bool(unsafe.any())
            axes.set_title(title, color=UNSAFE if unsafe.any() else "black")
            canvas.draw()
            yield pixels(canvas)


class OscillatorPicture(Paths[Oscillator]):
    def names(self) -> list[str]:
        return ["x1", "x2"]

    def lines(self, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
        return over_time(time, physics[:, ::2])


class ParticlesPicture(Paths[Particles]):
    def names(self) -> list[str]:
        system = self.system
        return [f"agent {i + 1}" for i in range(system.agents)] + ["prey"] * system.has_prey

    def lines(self, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
        points = physics.reshape(len(physics), -1, 2)
        return points[:, [*range(self.system.agents), *[-2] * self.system.has_prey]]

    def radii(self) -> list[float]:
        system, config = self.system, self.system.config
        return [config.radius] * system.agents + [config.prey_radius] * system.has_prey

    def draw_scenery(self, axes: Axes) -> None:
        seen_from_above(axes)
        system = self.system
        for x, y, radius in system.obstacles:
            axes.add_patch(Circle((x, y), radius, color="0.55", linewidth=0))
        own = system.config.objective == "goals"
        for index, goal in enumerate([] if system.has_prey else system.goals):
            axes.plot(*goal, "*", color=colour(index) if own else "0.2", markersize=13)
