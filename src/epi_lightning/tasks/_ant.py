"""The ant in a zigzag corridor."""

import math

import mujoco
import numpy as np
from torch import Tensor

from epi_lightning.config.schema._tasks import AntConfig
from epi_lightning.tasks._locomotion import Locomotion, gymnasium_robot

_LEGS = {"2x4": ((1, 2), (3, 4)), "2x4d": ((1, 3), (2, 4)), "4x2": ((1,), (2,), (3,), (4,))}
PARTITIONS = {
    name: [[f"{part}_{leg}" for leg in legs for part in ("hip", "ankle")] for legs in agents]
    for name, agents in _LEGS.items()
}
PARTITIONS["8x1"] = [[joint] for leg in PARTITIONS["4x2"] for joint in leg]

_OBSERVED_X_UNIT = 5.0  # m
_FAR = 1000.0  # m, beyond any run


class Ant(Locomotion):
    config: AntConfig
    drawing = "ant"
    hidden_positions = 2

    def __init__(self, config: AntConfig, threads: int) -> None:
        corners = np.array([-_FAR, *config.bends])
        slope = math.tan(math.radians(config.slant))
        rises = slope * np.diff(corners) * (-1.0) ** np.arange(len(config.bends))
        heights = -_FAR * slope + np.concatenate([[0.0], rises.cumsum()])
        self._centre_line = np.append(corners, _FAR), np.append(heights, heights[-1])
        self._safe_offset = config.wall_distance - config.unsafe_width
        super().__init__(config, PARTITIONS[config.partition], threads)

    def robot(self) -> mujoco.MjSpec:
        robot = gymnasium_robot("ant.xml")
        if self.config.integrator == "implicitfast":
            robot.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        return robot

    def draw_scenery(self, qpos: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.config.centre_jitter * rng.uniform(-1, 1, (len(qpos), 1))

    def centre(self, x: np.ndarray) -> np.ndarray:
        """The corridor's centre, before an episode's shift."""
        return np.interp(x, *self._centre_line)

    def _offset(self, rows: np.ndarray, scenery: np.ndarray) -> np.ndarray:
        return rows[..., 2] - scenery[:, 0] - self.centre(rows[..., 1])

    def surroundings(self, rows: np.ndarray, scenery: np.ndarray) -> list[np.ndarray]:
        return [rows[:, 1] / _OBSERVED_X_UNIT, self._offset(rows, scenery)]

    def wall_constraint(self, rows: np.ndarray, scenery: np.ndarray) -> np.ndarray:
        return np.abs(self._offset(rows, scenery)) - self._safe_offset

    def constraint(self, state: Tensor) -> Tensor:
        return state[..., -1:].abs() - self._safe_offset

    def fallen(self, qpos: np.ndarray) -> np.ndarray:
        height, upright = qpos[..., 2], 1 - 2 * (qpos[..., 4] ** 2 + qpos[..., 5] ** 2)
        config = self.config
        return (
            (height < config.min_height)
            | (height > config.max_height)
            | (upright < config.min_upright)
        )

    def walls(self, physics: np.ndarray) -> np.ndarray:
        x = np.clip(self._centre_line[0], -20.0, self.config.bends[-1] + 20.0)
        centre = np.stack([x, physics[-1] + self.centre(x)], -1)
        segments = np.stack([centre[:-1], centre[1:]], 1)
        side = np.array([0.0, self.config.wall_distance])
        return np.concatenate([segments + side, segments - side])
