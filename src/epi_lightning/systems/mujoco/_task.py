"""A user's MuJoCo model.

Physics is a MuJoCo row followed by the episode's parameters. The state is qpos, qvel, the
actuators' activations, the user's readings and those parameters.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
import torch
from mujoco.batch import MODEL_FIELDS
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning._spec import KnownTerms
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.mujoco._data import Data, Instruments
from epi_lightning.systems.mujoco._files import load_robot
from epi_lightning.systems.mujoco._names import StateNames
from epi_lightning.systems.mujoco._parameters import ModelParameters
from epi_lightning.systems.mujoco._public import MJCFSystem
from epi_lightning.systems.mujoco._simulator import MujocoPhysics
from epi_lightning.systems.user._adapter import (
    PROBES,
    UserSystem,
    as_input,
    differentiable,
    torch_generator,
)
from epi_lightning.systems.user._parameters import Parameters

# The random episodes in which contacts are looked for.
_TRIAL_EPISODES, _TRIAL_DECISIONS, _TRIAL_PHYSICS_STEPS = 8, 60, 25


def _rebuild(config: UserTaskConfig, threads: int) -> Any:
    from epi_lightning.tasks._registry import build_system

    return build_system(config, threads)


class MJCF(UserSystem):
    drawing = "mujoco"

    def __init__(self, config: UserTaskConfig, user: MJCFSystem, threads: int) -> None:
        super().__init__(config, user)
        self._build_physics(threads)
        self._describe_controls()
        self._rests = self._keyframe_rows()
        self._prepare_parameters()
        # Apart, so that a reading which only c needs is not computed for every observation.
        self._for_state, self._for_terms = Instruments(self.mujoco), Instruments(self.mujoco)
        self._senses, self._succeeds, self.finite_horizon = (
            callable(self.declared(method)) for method in ("sense", "succeeded", "final_cost")
        )
        physics = self.start(PROBES, np.random.default_rng(0))
        self._describe_state(physics)
        self._try_terms(physics)
        self.contacts = self._makes_contacts() if config.contacts is None else config.contacts

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[UserTaskConfig, int]]:
        # By name: another process has not imported the user's file.
        return _rebuild, (self.config, self.mujoco.batches.threads)

    def robot(self) -> mujoco.MjSpec:
        return load_robot(self.user, self.label("xml"))

    def _build_physics(self, threads: int) -> None:
        agents = getattr(self.user, "agents", None)
        if not (isinstance(agents, (list, tuple)) and agents) or not all(
            isinstance(entries, (list, tuple, range)) and entries for entries in agents
        ):
            raise ConfigError(
                f"{self.label('agents')} must list each agent's joints or actuators, such as "
                f"[['hip'], ['knee', 'ankle']], not {agents!r}"
            )
        try:
            bounds = self.declared("control_bounds")
            self.mujoco = MujocoPhysics(self.robot(), agents, threads, bounds)
        except (ValueError, mujoco.FatalError) as error:
            raise ConfigError(f"{self.label('xml')} is not a model: {error}".strip()) from None
        self.action_sizes, self.tick = self.mujoco.action_sizes, self.mujoco.model.opt.timestep

    def _describe_controls(self) -> None:
        controls = self.mujoco.controls
        self.control_names = tuple(controls.names)
        self.control_low = tuple(controls.low.tolist())
        self.control_high = tuple(controls.high.tolist())
        if controls.unbounded:
            self.warnings += (
                f"no ctrlrange is set for {', '.join(controls.unbounded)}, so each control is held "
                "to -1 to 1, whatever its forcerange. Set ctrlrange in the model, or "
                f"{self.label('control_bounds')} = {{'{controls.unbounded[0]}': (low, high)}}.",
            )

    def _keyframe_rows(self) -> np.ndarray:
        keys, model = self.declared("keyframe"), self.mujoco.model
        if keys is None:
            return self.mujoco.rest[None]
        names = [model.key(index).name for index in range(model.nkey)]
        batch, rows = self.mujoco.batches.holding(self.mujoco.rest[None]), []
        for key in keys if isinstance(keys, (list, tuple)) and keys else [keys]:
            if key not in (names if isinstance(key, str) else range(model.nkey)):
                hint = suggest(str(key), names) if any(names) else f"It has {model.nkey}."
                raise ConfigError(f"{self.label('keyframe')}: the model has no {key!r}. {hint}")
            index = names.index(key) if isinstance(key, str) else key
            batch.reset(None, index, mujoco.mjtStage.mjSTAGE_NONE.value)
            rows.append(batch.state[0].copy())
        return np.array(rows)

    def _prepare_parameters(self) -> None:
        self._drawing = Parameters(self)
        sample = self._drawing.named(torch.zeros(1, len(self._drawing.names)))
        sizes = {key: values.numel() for key, values in sample.items()}
        self._parameters, batches = ModelParameters(self.mujoco.model, sizes), self.mujoco.batches
        if self._parameters.change_the_model:
            batches.vary = self._parameters.vary
            if self._parameters.move_bodies:  # its bounding boxes would stay where they were
                batches.robot.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
            batches.recompile()

    def _describe_state(self, physics: np.ndarray) -> None:
        names = StateNames(self.mujoco.model)
        if self._senses:
            readings = self.run("sense", self._data(physics[None], self._for_state))
            for key, part in (
                readings if isinstance(readings, dict) else {"sense": readings}
            ).items():
                names.add(str(key), self._readings(PROBES, part).shape[1])
        hidden = {len(names.names) + column for column in self._drawing.hidden}
        for key, columns in self._parameters.columns.items():
            names.add(key, columns.stop - columns.start)
        self.state_names, self._views = tuple(names.names), None
        sees, agents = self.declared("sees"), len(self.action_sizes)
        if (sees is not None or hidden) and type(self.user).observe is not MJCFSystem.observe:
            raise ConfigError(
                f"{self.label('observe')} decides what is seen: drop sees and hidden_parameters"
            )
        if sees is not None:
            self._views = names.views(sees, agents, self.label("sees"))
        elif hidden:
            self._views = [[at for at in range(len(names.names)) if at not in hidden]] * agents

    def _try_terms(self, physics: np.ndarray) -> None:
        """Each raises now, with its name, if it fails or returns the wrong shape."""
        data, x = self._data(physics[None]), as_input(self.state(physics))
        self.constraints = self.constraints_of(PROBES, data).shape[-1]
        given = self.names("constraint_names", self.constraints)
        self.constraint_names = given or self.constraint_names
        self.scalar("l", PROBES, data, torch.zeros(PROBES, sum(self.action_sizes)))
        for method in ("terminated", "succeeded", "final_cost"):
            if callable(self.declared(method)):
                self.scalar(method, PROBES, data)
        self.require_differentiable_observations(x)
        known = differentiable(self.constraint, x)
        ends = self.finite_horizon and differentiable(self._final_cost, x)
        self._known = KnownTerms(
            self.observe,
            self.own_constraint if known else None,
            constraint=self.constraint if known else None,
            final_cost=self._final_cost if ends else None,
        )

    @torch.no_grad()
    def _makes_contacts(self) -> bool:
        """Whether random actions make any while the episode is safe, and so as part of the task."""
        rng, clock = np.random.default_rng(0), self.config.clock
        physics, ended = self.start(_TRIAL_EPISODES, rng), np.zeros(_TRIAL_EPISODES, dtype=bool)
        step, instruments = self.mujoco.model.opt.timestep, Instruments(self.mujoco)
        steps = np.clip(round(clock.duration / _TRIAL_DECISIONS / step), 1, _TRIAL_PHYSICS_STEPS)
        shape = _TRIAL_EPISODES, len(self.action_sizes), max(self.action_sizes)
        for _ in range(_TRIAL_DECISIONS):
            action, dt = rng.uniform(-1, 1, shape), np.full(_TRIAL_EPISODES, steps * step)
            outcome = self.advance(physics, action, dt, rng)
            physics = outcome.physics
            ended |= outcome.terminated | outcome.unstable | (outcome.constraint > 0).any(-1)
            if (self._data(physics[None], instruments).touching().numpy() & ~ended).any():
                return True
        return False

    def _data(self, physics: np.ndarray, instruments: Instruments | None = None) -> Data:
        """Of physics [points, n, size], as one batch."""
        flat = physics.reshape(-1, physics.shape[-1])
        moving, drawn = flat[:, 1 : self.mujoco.moving], flat[:, self.mujoco.width :]
        named = self._drawing.named(as_input(drawn))
        return Data(instruments or self._for_terms, as_input(moving), named, lambda: physics)

    def _data_of_state(self, x: Tensor) -> Data:
        moving, drawn = x[:, : self.mujoco.moving - 1], x[:, x.shape[1] - self._parameters.size :]

        def rows() -> np.ndarray:
            # Raises on a tensor that is being differentiated: so c is found to need learning.
            physics = self._with_parameters(np.tile(self._rests[0], (len(x), 1)), drawn.numpy())
            physics[:, 1 : self.mujoco.moving] = moving.numpy()
            return physics[None]

        return Data(self._for_terms, moving, self._drawing.named(drawn), rows)

    def _with_parameters(self, rows: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        for component, index, values in self._parameters.mocap_poses(drawn):
            first = self.mujoco.columns(component).start + index * values.shape[1]
            rows[:, first : first + values.shape[1]] = values
        return np.hstack([rows, drawn])

    def _readings(self, count: int, result: Any) -> Tensor:
        joined = self.components("sense", count, result)
        return self.shaped("sense", joined, (count,), (count, "size")).reshape(count, -1)

    def known_terms(self) -> KnownTerms:
        return self._known

    def state(self, physics: np.ndarray) -> np.ndarray:
        parts = [physics[..., 1 : self.mujoco.moving], physics[..., self.mujoco.width :]]
        if self._senses:
            data = self._data(physics.reshape(1, -1, physics.shape[-1]), self._for_state)
            readings = self._readings(len(data.qpos), self.run("sense", data)).detach()
            parts.insert(1, readings.numpy().reshape(*physics.shape[:-1], readings.shape[1]))
        return np.concatenate(parts, -1)

    def observe(self, state: Tensor) -> Tensor:
        if (views := self._views) is None:
            return super().observe(state)
        return self.on_cpu(lambda x: self.padded(len(x), [x[:, view] for view in views]), state)

    def noisy_columns(self) -> slice:
        return self.mujoco.qvel

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        keys = len(self._rests)
        rows = self._rests[rng.integers(keys, size=episodes) if keys > 1 else [0] * episodes]
        rest = [as_input(rows[:, part]) for part in (self.mujoco.qpos, self.mujoco.qvel)]
        generator = torch_generator(rng)
        given = self.run("start", *rest, generator)
        if not isinstance(given, (tuple, list)) or len(given) != 2:
            raise ConfigError(f"{self.label('start')} must return the pair qpos, qvel")
        for part, own, like in zip((self.mujoco.qpos, self.mujoco.qvel), given, rest, strict=True):
            rows[:, part] = self.shaped("start", own, tuple(like.shape)).numpy()
        return self._with_parameters(rows, self._drawing.draw(episodes, generator).numpy())

    def constraint(self, state: Tensor) -> Tensor:
        return self.on_cpu(lambda x: self.constraints_of(len(x), self._data_of_state(x)), state)

    @torch.no_grad()
    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        data = self._data(physics.reshape(1, -1, physics.shape[-1]))
        values = self.constraints_of(len(data.qpos), data).double().numpy()
        return values.reshape(*physics.shape[:-1], -1)

    def _final_cost(self, state: Tensor) -> Tensor:
        return self.on_cpu(
            lambda x: self.scalar("final_cost", len(x), self._data_of_state(x)), state
        )

    @torch.no_grad()
    def final_cost(self, physics: np.ndarray) -> np.ndarray:
        return self.scalar("final_cost", len(physics), self._data(physics[None])).double().numpy()

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        motion = self.mujoco.simulate(physics, action, dt, whole_rows=True)
        drawn, (points, episodes, _) = physics[:, self.mujoco.width :], motion.path.shape
        data = self._data(np.concatenate([motion.path, np.tile(drawn, (points, 1, 1))], -1))
        count, u = points * episodes, self.unpadded(as_input(action).flatten(1)).repeat(points, 1)

        def along(values: Tensor) -> np.ndarray:
            return values.double().unflatten(0, (points, episodes)).numpy()

        cost = along(self.scalar("l", count, data, u))
        constraint = along(self.constraints_of(count, data))
        failed = along(self.scalar("terminated", count, data)).max(0) > 0
        succeeded = self._succeeds and along(self.scalar("succeeded", count, data)).max(0) > 0
        return Outcome(
            np.hstack([motion.end, drawn]),
            ((cost[1:] + cost[:-1]) / 2 * motion.lengths).sum(0) / dt,
            constraint.max(0),
            constraint[-1],
            failed,
            motion.unstable,
            succeeded=succeeded & ~failed,
        )

    def drawn(self, physics: np.ndarray) -> dict[str, np.ndarray]:
        """What a picture of one episode needs beyond qpos: mocap poses, and its own model."""
        extra = {
            field: physics[:, self.mujoco.columns(field.upper())]
            for field in ("mocap_pos", "mocap_quat")
        }
        if self._parameters.change_the_model:
            own = self.mujoco.batches.holding(physics[:1]).get_model(0)
            for field in MODEL_FIELDS:
                if "." not in field and not np.array_equal(
                    values := getattr(own, field), getattr(self.mujoco.model, field)
                ):
                    extra[f"model.{field}"] = values.copy()
        return extra
