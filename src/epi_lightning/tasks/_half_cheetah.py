"""The half cheetah behind a wall that moves at a varying speed."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from epi_lightning.config.schema._tasks import HalfCheetahConfig
from epi_lightning.tasks._locomotion import Locomotion, gymnasium_robot

_JOINTS = ["bthigh", "bshin", "bfoot", "fthigh", "fshin", "ffoot"]
PARTITIONS = {
    "2x3": [_JOINTS[:3], _JOINTS[3:]],
    "3x2": [["bfoot", "bshin"], ["bthigh", "ffoot"], ["fshin", "fthigh"]],
    "6x1": [[joint] for joint in _JOINTS],
}
_OBSERVED_GAP_UNIT = 10.0  # m
_OBSERVED_GAP_LIMIT = 5.0


class HalfCheetah(Locomotion):
    config: HalfCheetahConfig
    drawing = "half_cheetah"
    hidden_positions = 1

    def __init__(self, config: HalfCheetahConfig, threads: int) -> None:
        super().__init__(config, PARTITIONS[config.partition], threads)

    def robot(self) -> mujoco.MjSpec:
        return gymnasium_robot("half_cheetah.xml")

    def draw_scenery(self, qpos: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ahead = rng.uniform(self.config.wall_start_low, self.config.wall_start_high, len(qpos))
        return np.stack([qpos[:, 0] + ahead, rng.uniform(0, 2 * np.pi, len(qpos))], -1)

    def _gap(self, rows: np.ndarray, scenery: np.ndarray) -> np.ndarray:
        config, time, (origin, phase) = self.config, rows[..., 0], scenery.T
        swing = np.cos(phase) - np.cos(config.wall_frequency * time + phase)
        travelled = config.wall_speed * time + config.wall_swing / config.wall_frequency * swing
        return origin + travelled - rows[..., 1]

    def surroundings(self, rows: np.ndarray, scenery: np.ndarray) -> list[np.ndarray]:
        config = self.config
        angle = config.wall_frequency * rows[:, 0] + scenery[:, 1]
        speed = config.wall_speed + config.wall_swing * np.sin(angle)
        acceleration = config.wall_swing * config.wall_frequency * np.cos(angle)
        return [speed, acceleration, self._gap(rows, scenery) / _OBSERVED_GAP_UNIT]

    def wall_constraint(self, rows: np.ndarray, scenery: np.ndarray) -> np.ndarray:
        return self.config.safe_distance - self._gap(rows, scenery)

    def constraint(self, state: Tensor) -> Tensor:
        return self.config.safe_distance - _OBSERVED_GAP_UNIT * state[..., -1:]

    def observe(self, state: Tensor) -> Tensor:
        gap = state[..., -1:].clamp(-_OBSERVED_GAP_LIMIT, _OBSERVED_GAP_LIMIT)
        return super().observe(torch.cat([state[..., :-1], gap], -1))

    def walls(self, physics: np.ndarray) -> np.ndarray:
        x = physics[1] + self._gap(physics[None], physics[None, self.mujoco.width :])[0]
        return np.array([[[x, -2.0], [x, 2.0]]])
