"""One episode as video frames, evenly spaced in time."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from epi_lightning._errors import EpiError
from epi_lightning.rendering._panels import panel_figure
from epi_lightning.rendering._team_pictures import team_frames
from epi_lightning.rendering._trajectories import (
    UNSAFE,
    colour,
    curves,
    draw_scenery,
    has_scenery,
    plain,
    time_unit,
    times,
)
from epi_lightning.systems.core._episodes import constraint_names
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.mujoco._simulator import compiled, gl_backends
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.systems.team._task import Team
from epi_lightning.tasks._ant import Ant
from epi_lightning.tasks._locomotion import Locomotion
from epi_lightning.tasks._particles import Particles

FRAME_RATE = 25  # a GIF counts in hundredths of a second, so this rate is exact
_REAL_TIME = 0.1, 60.0  # s; a shorter or longer episode is played in `_PLAYING_TIME`
_PLAYING_TIME = 6.0  # s
_WALL_HEIGHT = 1.0  # m


@dataclass
class Timeline:
    time: np.ndarray  # [frames]
    physics: np.ndarray  # [frames, physics_dim]
    unsafe: np.ndarray  # [frames, constraints]


def resample(system: System, record: Record) -> Timeline:
    """The first episode at the frame rate. Between decisions the state is interpolated."""
    steps = int(record.alive[:, 0].sum())
    decisions = times(record)[: steps + 1, 0]
    span = decisions[-1]
    speed = 1.0 if _REAL_TIME[0] <= span <= _REAL_TIME[1] else span / _PLAYING_TIME
    time = speed * np.arange(round(span / speed * FRAME_RATE)) / FRAME_RATE
    step = np.searchsorted(decisions, time, "right") - 1
    share = ((time - decisions[step]) / record.dt[step, 0])[:, None]
    physics = (1 - share) * record.physics[step, 0] + share * record.physics[step + 1, 0]
    # Counted over every interval that a frame spans, so a brief violation is not lost.
    seen = np.cumsum(record.constraint[:steps, 0] > 0, 0)
    seen = np.vstack([0 * seen[0], seen])
    through = np.append(np.maximum(step[1:], step[:-1] + 1), steps)
    return Timeline(time, physics, seen[through] > seen[step])


def plotted_frames(system: System, record: Record, timeline: Timeline) -> Iterator[np.ndarray]:
    if isinstance(system, Team):
        return team_frames(system, timeline.physics, timeline.time, timeline.unsafe, UNSAFE)
    return (_scenery_frames if has_scenery(system) else _panel_frames)(system, record, timeline)


def _panel_frames(system: System, record: Record, timeline: Timeline) -> Iterator[np.ndarray]:
    """The panels are drawn once, and only their curves for each frame."""
    figure, lines = panel_figure(system, record, dpi=100)
    canvas, title = FigureCanvasAgg(figure), figure.suptitle("0")
    seconds, unit = time_unit(times(record).max())
    whole = [np.array(line.get_data()) for line in lines]
    for artist in (*lines, title):
        artist.set_animated(True)
    canvas.draw()
    background, names = canvas.copy_from_bbox(figure.bbox), np.array(constraint_names(system))
    for time, unsafe in zip(timeline.time / seconds, timeline.unsafe, strict=True):
        canvas.restore_region(background)
        for line, points in zip(lines, whole, strict=True):
            line.set_data(*points[:, points[0] <= time])
            figure.draw_artist(line)
        broken = ", violates " + ", ".join(map(plain, names[unsafe][:3]))
        title.set(text=f"{time:.2f} {unit}" + broken * bool(unsafe.any()))
        title.set_color(UNSAFE if unsafe.any() else "black")
        figure.draw_artist(title)
        yield np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _scenery_frames(system: System, record: Record, timeline: Timeline) -> Iterator[np.ndarray]:
    figure = Figure(figsize=(4.8, 4.8), dpi=100)
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    figure.subplots_adjust(left=0.16, right=0.97, bottom=0.11, top=0.93)
    draw_scenery(axes, system, record)
    lines = curves(system, timeline.physics, timeline.time)
    trails = [
        axes.plot(*line.T, color=colour(i), alpha=0.6)[0]
        for i, line in enumerate(lines.swapaxes(0, 1))
    ]
    discs = []
    if isinstance(system, Particles):
        radii = [system.config.radius] * system.agents
        radii += [system.config.prey_radius] * system.has_prey
        discs = [
            Circle(tuple(at), radius, zorder=3) for at, radius in zip(lines[0], radii, strict=True)
        ]
        for disc in discs:
            axes.add_patch(disc)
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
        yield np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _scene(
    system: Locomotion | MJCF, timeline: Timeline
) -> tuple[mujoco.MjModel, dict[str, np.ndarray]]:
    """The model with its walls added, and what changes from frame to frame."""
    robot = system.robot()
    robot.visual.global_.offwidth, robot.visual.global_.offheight = 640, 480
    motion = {"qpos": timeline.physics[:, system.mujoco.qpos], "unsafe": timeline.unsafe.max(-1)}
    if isinstance(system, MJCF):
        return compiled(robot), motion | system.drawn(timeline.physics)
    walls = np.stack([system.walls(physics) for physics in timeline.physics])
    for along in walls[0, :, 1] - walls[0, :, 0]:
        body = robot.worldbody.add_body(mocap=True)
        half_turn = np.arctan2(along[1], along[0]) / 2
        body.add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX,
            size=[np.linalg.norm(along) / 2, 0.1, _WALL_HEIGHT],
            pos=[0, 0, _WALL_HEIGHT],
            quat=[np.cos(half_turn), 0, 0, np.sin(half_turn)],
            mass=0,
            contype=0,
            conaffinity=0,
        )
    # Distance, azimuth, elevation, and how far ahead of the robot the camera looks.
    view = [11.0, 30.0, -40.0, 0.0] if isinstance(system, Ant) else [7.0, 35.0, -12.0, 2.5]
    return system.compile(robot), motion | {"walls": walls.mean(2), "view": np.array(view)}


def mujoco_frames(system: Locomotion | MJCF, timeline: Timeline) -> np.ndarray:
    """Drawn in another process: a process can choose its GL library only once, at import."""
    model, motion = _scene(system, timeline)
    backends = gl_backends()
    with tempfile.TemporaryDirectory() as folder:
        mujoco.mj_saveModel(model, str(Path(folder, "model.mjb")))
        np.savez(Path(folder, "motion.npz"), allow_pickle=False, **motion)
        for backend in backends:
            done = subprocess.run(
                [sys.executable, "-P", str(Path(__file__).with_name("_draw_mujoco.py"))],
                cwd=folder,
                env={**os.environ, "MUJOCO_GL": backend},
                capture_output=True,
                text=True,
            )
            if done.returncode == 0:
                return np.load(Path(folder, "frames.npy"))
    cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
    raise EpiError(
        f"MuJoCo found no working OpenGL library (tried {', '.join(backends)}; {cause}). "
        "On Debian or Ubuntu: apt-get install libosmesa6. A .png needs none."
    )
