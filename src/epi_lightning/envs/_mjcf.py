"""A user's MuJoCo model. The state is qpos, qvel and the actuators' activations."""

import inspect
from pathlib import Path

import mujoco
import numpy as np
import torch
from mujoco.batch import Batch
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning._spec import KnownTerms
from epi_lightning.config._tasks import UserTaskConfig
from epi_lightning.config._text import read_text
from epi_lightning.envs._mjcf_user import MJCFSystem
from epi_lightning.envs._mujoco import MujocoPhysics, silence_mujoco
from epi_lightning.envs._system import Outcome
from epi_lightning.envs._user_adapter import (
    PROBES,
    UserSystem,
    as_input,
    differentiable,
    torch_generator,
)

_KINEMATICS_BATCH = 512
_POSITIONS = {"site": "site_xpos", "body": "xpos", "geom": "geom_xpos"}


class _Data:
    """What the user's l and c receive. Kinematics is computed only if they ask for a position."""

    def __init__(self, system: "MJCF", state: Tensor) -> None:
        model = system.mujoco.model
        self.qpos, self.qvel = state[:, : model.nq], state[:, model.nq : model.nq + model.nv]
        self._system = system
        self._positions: dict[str, np.ndarray] = {}

    def position(self, name: str) -> Tensor:
        field, index = self._system.find(name)
        # Raises on a tensor that is being differentiated, which is how c is found to need learning.
        self._positions = self._positions or self._system.kinematics(self.qpos.numpy())
        return as_input(self._positions[field][:, index])


class MJCF(UserSystem):
    def __init__(self, config: UserTaskConfig, user: MJCFSystem, threads: int) -> None:
        super().__init__(config, user)
        agents = getattr(user, "agents", None)
        if not agents or not all(isinstance(joints, (list, tuple)) and joints for joints in agents):
            raise ConfigError(
                f"{self.label('agents')} must list each agent's joints, such as "
                f"[['hip'], ['knee', 'ankle']], not {agents!r}"
            )
        silence_mujoco()
        try:
            model = self.robot().compile()
        except ValueError as error:
            raise ConfigError(f"{self.label('xml')} is not a model: {error}".strip()) from None
        self.mujoco = MujocoPhysics(model, agents, threads)
        self.action_sizes = self.mujoco.action_sizes
        self._kinematics = Batch(model, _KINEMATICS_BATCH, 1)
        self._bound = {field: self._kinematics.bind(field) for field in _POSITIONS.values()}
        x = as_input(self.state(self.start(PROBES, np.random.default_rng(0))))
        self.constraints = self.constraint(x).shape[-1]
        self.scalar("l", PROBES, _Data(self, x), torch.zeros(PROBES, sum(self.action_sizes)))
        self.scalar("terminated", PROBES, _Data(self, x))
        self.require_differentiable_observations(x)
        known = differentiable(self.constraint, x)
        self._known = KnownTerms(self.observe, self.own_constraint if known else None)

    def robot(self) -> mujoco.MjSpec:
        xml = getattr(self.user, "xml", None)
        if not isinstance(xml, (str, Path)):
            raise ConfigError(f"{self.label('xml')} must be MJCF text or a file's path")
        if str(xml).lstrip().startswith("<"):
            return mujoco.MjSpec.from_string(str(xml))
        owners = (kind for kind in type(self.user).__mro__ if "xml" in vars(kind))
        path = Path(inspect.getfile(next(owners, type(self.user)))).parent / xml
        try:
            return mujoco.MjSpec.from_file(str(path))  # finds includes and meshes beside it
        except ValueError:
            return mujoco.MjSpec.from_string(read_text(path))  # another encoding, or no file

    def find(self, name: str) -> tuple[str, int]:
        model, names = self.mujoco.model, list[str]()
        for kind, field in _POSITIONS.items():
            own = [getattr(model, kind)(index).name for index in range(getattr(model, f"n{kind}"))]
            if name in own:
                return field, own.index(name)
            names += filter(None, own)
        raise ConfigError(f"the model has no site, body or geom '{name}'. {suggest(name, names)}")

    def kinematics(self, qpos: np.ndarray) -> dict[str, np.ndarray]:
        parts = []
        for start in range(0, len(qpos), _KINEMATICS_BATCH):
            chunk = qpos[start : start + _KINEMATICS_BATCH]
            self._kinematics.qpos[: len(chunk)] = chunk
            self._kinematics.forward(np.arange(len(chunk)), mujoco.mjtStage.mjSTAGE_POS.value)
            parts.append(
                {field: values[: len(chunk)].copy() for field, values in self._bound.items()}
            )
        return {field: np.concatenate([part[field] for part in parts]) for field in self._bound}

    def known_terms(self) -> KnownTerms:
        return self._known

    def state(self, physics: np.ndarray) -> np.ndarray:
        return physics[..., self.mujoco.qpos.start : self.mujoco.qvel.stop + self.mujoco.model.na]

    def noisy_columns(self) -> slice:
        return self.mujoco.qvel

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        rows = np.tile(self.mujoco.rest, (episodes, 1))
        rest = [as_input(rows[:, part]) for part in (self.mujoco.qpos, self.mujoco.qvel)]
        drawn = self.run("start", *rest, torch_generator(rng))
        if not isinstance(drawn, (tuple, list)) or len(drawn) != 2:
            raise ConfigError(f"{self.label('start')} must return the pair qpos, qvel")
        for part, given, own in zip((self.mujoco.qpos, self.mujoco.qvel), drawn, rest, strict=True):
            rows[:, part] = self.shaped("start", given, tuple(own.shape)).numpy()
        return rows

    def constraint(self, state: Tensor) -> Tensor:
        return self.on_cpu(lambda x: self.constraints_of(len(x), _Data(self, x)), state)

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        motion = self.mujoco.simulate(physics, action, dt)
        path = self.state(motion.path)
        data, count = _Data(self, as_input(path).flatten(0, 1)), path.shape[0] * path.shape[1]
        u = self.unpadded(as_input(action).flatten(1)).repeat(len(path), 1)

        def along(values: Tensor) -> np.ndarray:
            return values.double().unflatten(0, path.shape[:2]).numpy()

        cost, constraint = (
            along(self.scalar("l", count, data, u)),
            along(self.constraints_of(count, data)),
        )
        return Outcome(
            motion.end,
            ((cost[1:] + cost[:-1]) / 2 * motion.lengths).sum(0) / dt,
            constraint.max(0),
            constraint[-1],
            along(self.scalar("terminated", count, data)).max(0) > 0,
            motion.unstable,
        )
