"""What the ant and the half cheetah share.

Physics is a MuJoCo row followed by the episode's scenery. The state is the full observation.
"""

from abc import abstractmethod
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import mujoco
import numpy as np
import torch
from torch import Tensor

from epi_lightning.config.schema._tasks import LocomotionConfig
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.mujoco._simulator import MujocoPhysics, compiled, quiet_mujoco


def gymnasium_robot(filename: str) -> mujoco.MjSpec:
    package = find_spec("gymnasium")
    assert package is not None and package.origin is not None
    with quiet_mujoco():
        path = Path(package.origin).parent / "envs" / "mujoco" / "assets" / filename
        return mujoco.MjSpec.from_file(str(path))


class Locomotion(System):
    config: LocomotionConfig
    contacts = True
    hidden_positions: int  # leading entries of qpos that nobody observes

    def __init__(self, config: LocomotionConfig, agents: Sequence[Sequence[str]], threads: int):
        self.config = config
        gained = config.gain_range != (1, 1)
        self.mujoco = MujocoPhysics(self._timed(self.robot()), agents, threads, gained=gained)
        self.action_sizes, self.tick = self.mujoco.action_sizes, config.physics_step
        self.control_names = tuple(self.mujoco.controls.names)
        state_dim = self.state(self.start(1, np.random.default_rng(0))).shape[-1]
        views = []
        for own in agents:
            others = [name for joints in agents if joints is not own for name in joints]
            hidden = self._state_columns(others) if config.observation == "local" else set()
            views.append([column for column in range(state_dim) if column not in hidden])
        self._views, self._view_shape = torch.tensor(views).flatten(), (len(views), len(views[0]))

    def __reduce__(self) -> tuple[type, tuple[LocomotionConfig, int]]:
        return type(self), (self.config, self.mujoco.batches.threads)

    def _timed(self, robot: mujoco.MjSpec) -> mujoco.MjSpec:
        robot.option.timestep = self.config.physics_step
        return robot

    def compile(self, robot: mujoco.MjSpec) -> mujoco.MjModel:
        return compiled(self._timed(robot))

    def _state_columns(self, joints: list[str]) -> set[int]:
        model = self.mujoco.model
        positions = {model.joint(name).qposadr[0] for name in joints}
        velocities = {model.nq + model.joint(name).dofadr[0] for name in joints}
        return {int(column) - self.hidden_positions for column in positions | velocities}

    @abstractmethod
    def robot(self) -> mujoco.MjSpec: ...

    @abstractmethod
    def draw_scenery(self, qpos: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The numbers that place this episode's walls, [n, any]."""

    @abstractmethod
    def surroundings(self, rows: np.ndarray, scenery: np.ndarray) -> list[np.ndarray]:
        """The state's last columns: what the robot senses of the walls."""

    @abstractmethod
    def wall_constraint(self, rows: np.ndarray, scenery: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def walls(self, physics: np.ndarray) -> np.ndarray:
        """One episode's walls as segments [walls, 2 ends, (x, y)], for drawing."""

    def fallen(self, qpos: np.ndarray) -> np.ndarray:
        return np.zeros(qpos.shape[:-1], dtype=bool)

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        rows = np.tile(self.mujoco.rest, (episodes, 1))
        qpos, qvel = rows[:, self.mujoco.qpos], rows[:, self.mujoco.qvel]
        qpos += self.config.position_jitter * rng.uniform(-1, 1, qpos.shape)
        qvel += self.config.velocity_jitter * rng.standard_normal(qvel.shape)
        return np.hstack([rows, self.draw_scenery(qpos, rng)])

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        scenery = physics[:, self.mujoco.width :]
        motion = self.mujoco.simulate(physics, action, dt)
        constraint = self.wall_constraint(motion.path, scenery)[..., None]
        qpos = motion.path[..., self.mujoco.qpos]
        return Outcome(
            np.concatenate([motion.end, scenery], 1),
            (qpos[0, :, 0] - qpos[-1, :, 0]) / dt,
            constraint.max(0),
            constraint[-1],
            self.fallen(qpos[1:]).max(0),
            motion.unstable,
        )

    def state(self, physics: np.ndarray) -> np.ndarray:
        body = physics[:, self.mujoco.qpos.start + self.hidden_positions : self.mujoco.qvel.stop]
        sensed = self.surroundings(physics, physics[:, self.mujoco.width :])
        return np.concatenate([body, np.array(sensed).T], 1)

    def observe(self, state: Tensor) -> Tensor:
        views = self._views.to(state.device)
        return state.index_select(-1, views).view(*state.shape[:-1], *self._view_shape)

    def noisy_columns(self) -> slice:
        # Noise on qpos would push limbs through the floor.
        return self.mujoco.qvel

    def metrics(self, record: Record) -> dict[str, float]:
        return {
            "distance": float(-record.cost.mean()),
            "fall_rate": float(record.terminated.any(0).mean()),
        }
