"""The built-in robots: paths in a still, and MuJoCo's view of them and their walls in a film."""

from collections.abc import Iterable
from typing import TypeVar

import mujoco
import numpy as np
from matplotlib.axes import Axes

from epi_lightning.rendering._frames import Timeline, film, filmable
from epi_lightning.rendering._style import UNSAFE
from epi_lightning.rendering.pictures._paths import Paths, over_time, seen_from_above
from epi_lightning.tasks._ant import Ant
from epi_lightning.tasks._half_cheetah import HalfCheetah
from epi_lightning.tasks._locomotion import Locomotion

_WALL_HEIGHT = 1.0  # m

R = TypeVar("R", bound=Locomotion)


class _Robot(Paths[R]):
    # Distance, azimuth, elevation, and how far ahead of the robot the camera looks.
    view: tuple[float, float, float, float]

    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        system, robot = self.system, filmable(self.system.robot())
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
        qpos = timeline.physics[:, system.mujoco.qpos]
        motion = {"qpos": qpos, "walls": walls.mean(2), "view": np.array(self.view)}
        return film(system.compile(robot), motion, timeline)


class AntPicture(_Robot[Ant]):
    view = (11.0, 30.0, -40.0, 0.0)

    def names(self) -> list[str]:
        return ["torso"]

    def lines(self, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
        # Shifted, so that every episode shares one corridor.
        return physics[:, None, 1:3] - [0.0, physics[0, -1]]

    def draw_scenery(self, axes: Axes) -> None:
        seen_from_above(axes)
        system, record = self.system, self.record
        x = np.linspace(record.physics[..., 1].min() - 1, record.physics[..., 1].max() + 1)
        centre, config = system.centre(x), system.config
        for side in (-1, 1):
            wall = centre + side * config.wall_distance
            axes.plot(x, wall, color="0.3")
            axes.fill_between(
                x, wall, wall - side * config.unsafe_width, color=UNSAFE, alpha=0.12, lw=0
            )


class HalfCheetahPicture(_Robot[HalfCheetah]):
    view = (7.0, 35.0, -12.0, 2.5)

    def names(self) -> list[str]:
        return ["cheetah", "safe limit"]

    def lines(self, physics: np.ndarray, time: np.ndarray) -> np.ndarray:
        limit = physics[:, 1] - self.system.measure_constraint(physics)[:, 0]
        return over_time(time, np.stack([physics[:, 1], limit], 1))
