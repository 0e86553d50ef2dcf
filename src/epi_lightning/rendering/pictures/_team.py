"""A team of like agents seen from above: its first two coordinates."""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from epi_lightning.rendering._frames import Timeline, pixels
from epi_lightning.rendering._style import UNSAFE
from epi_lightning.rendering.pictures._picture import Scene
from epi_lightning.systems.team._task import Team

_ON_ITS_WAY, _ARRIVED, _OBSTACLE = "#0072b2", "#009e73", "0.55"


def _plane(team: Team, bodies: np.ndarray) -> np.ndarray:
    position = bodies[..., : min(2, team.team.dimensions)]
    return np.concatenate([position, np.zeros_like(position)], -1)[..., :2]


def _radii(team: Team, bodies: np.ndarray) -> np.ndarray:
    """Where bodies have none, half the distance along the first axis at which c turns safe."""
    if team.team.sized:
        return bodies[:, -1]
    distances = torch.linspace(0.02, 1, 50).double() * team.team.sensing_radius
    own = torch.from_numpy(bodies[0]).repeat(len(distances), 1)
    other = own + distances[:, None] * torch.eye(own.shape[1])[0]
    return np.full(len(bodies), float(distances[(team.overlap(own, other) > 0).sum() % 50]) / 2)


def _discs(axes: Axes, centres: np.ndarray, radii: np.ndarray, colour: str) -> EllipseCollection:
    sizes = 2 * radii, 2 * radii, 0 * radii
    discs = EllipseCollection(
        *sizes, units="xy", offsets=centres, offset_transform=axes.transData, facecolors=colour
    )
    axes.add_collection(discs, autolim=False)
    return discs


def _arena(axes: Axes, team: Team, bodies: np.ndarray) -> EllipseCollection:
    """Draws the obstacles of `bodies` [times, bodies, size], and the agents where they end."""
    points, radii, agents = _plane(team, bodies), _radii(team, bodies[0]), team.agents
    room = 2 * radii.max()
    low, high = points.min((0, 1)) - room, points.max((0, 1)) + room
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    _discs(axes, points[0, agents:], radii[agents:], _OBSTACLE)
    return _discs(axes, points[-1, :agents], radii[:agents], _ON_ITS_WAY)


class TeamPicture(Scene[Team]):
    def draw_paths(self, axes: Axes) -> None:
        """The first episode's paths: every episode has a layout of its own."""
        team, record = self.system, self.record
        bodies = team.bodies(record.physics[:, 0])
        _arena(axes, team, bodies)
        paths = _plane(team, bodies[:, : team.agents])
        lines = LineCollection(list(paths.swapaxes(0, 1)), colors=_ON_ITS_WAY, lw=0.6, alpha=0.4)
        axes.add_collection(lines, autolim=False)
        unsafe = (record.constraint[:, 0] > 0) & record.alive[:, 0, None]
        axes.plot(*paths[1:][unsafe].T, "x", color=UNSAFE, markersize=5)

    def frames(self, timeline: Timeline) -> Iterator[np.ndarray]:
        """An agent turns green at its goal, and stays red once it has violated."""
        team, time, unsafe = self.system, timeline.time, timeline.unsafe
        figure = Figure(figsize=(4.8, 5.0), dpi=100)
        canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0.01, 0.01, 0.98, 0.94))
        axes.set_axis_off()
        bodies = team.bodies(timeline.physics)
        discs, title = _arena(axes, team, bodies), figure.text(0.03, 0.96, "")
        # Hard edges keep an animation of hundreds of discs small.
        discs.set(animated=True, antialiased=False)
        canvas.draw()
        background, violated = canvas.copy_from_bbox(figure.bbox), np.logical_or.accumulate(unsafe)
        for now, agents, red in zip(time, bodies[:, : team.agents], violated, strict=True):
            arrived = team.arrived(torch.from_numpy(agents))
            colours = np.where(False if arrived is None else arrived.numpy(), _ARRIVED, _ON_ITS_WAY)
            discs.set(offsets=_plane(team, agents), facecolor=np.where(red, UNSAFE, colours))
            title.set_text(f"{team.agents} agents, {red.sum()} have violated, {now:.1f} s")
            canvas.restore_region(background)
            figure.draw_artist(discs)
            figure.draw_artist(title)
            yield pixels(canvas)
