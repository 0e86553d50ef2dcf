"""One episode as video frames, evenly spaced in time."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from epi_lightning._errors import EpiError
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.mujoco._simulator import compiled, gl_backends
from epi_lightning.systems.mujoco._task import MJCF

FRAME_RATE = 25  # a GIF counts in hundredths of a second, so this rate is exact
_REAL_TIME = 0.1, 60.0  # s; a shorter or longer episode is played in `_PLAYING_TIME`
_PLAYING_TIME = 6.0  # s


@dataclass
class Timeline:
    time: np.ndarray  # [frames]
    physics: np.ndarray  # [frames, physics_dim]
    unsafe: np.ndarray  # [frames, constraints]


def resample(system: System, record: Record) -> Timeline:
    """The first episode at the frame rate. Between decisions the state is interpolated."""
    steps = int(record.alive[:, 0].sum())
    decisions = record.times[: steps + 1, 0]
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


def pixels(canvas: FigureCanvasAgg) -> np.ndarray:
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def filmable(robot: mujoco.MjSpec) -> mujoco.MjSpec:
    robot.visual.global_.offwidth, robot.visual.global_.offheight = 640, 480
    return robot


def mujoco_frames(system: MJCF, timeline: Timeline) -> np.ndarray:
    motion = {"qpos": timeline.physics[:, system.mujoco.qpos]} | system.drawn(timeline.physics)
    return film(compiled(filmable(system.robot())), motion, timeline)


def film(model: mujoco.MjModel, motion: dict[str, np.ndarray], timeline: Timeline) -> np.ndarray:
    """Drawn in another process: a process can choose its GL library only once, at import."""
    motion = motion | {"unsafe": timeline.unsafe.max(-1)}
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
