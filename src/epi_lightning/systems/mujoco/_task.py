"""A user's MuJoCo model.

Physics is a MuJoCo row followed by the episode's parameters. The state is qpos, qvel, the
actuators' activations, the user's readings, those parameters, and the time if a method takes it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import mujoco
import numpy as np
import torch
from mujoco.batch import MODEL_FIELDS
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning._problem import KnownTerms
from epi_lightning.config.plugins._classes import import_class
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.mujoco._data import Instruments
from epi_lightning.systems.mujoco._files import load_robot
from epi_lightning.systems.mujoco._names import StateNames
from epi_lightning.systems.mujoco._parameters import ModelParameters
from epi_lightning.systems.mujoco._public import MJCFSystem
from epi_lightning.systems.mujoco._simulator import MujocoPhysics
from epi_lightning.systems.mujoco._terms import Terms
from epi_lightning.systems.user._adapter import UserSystem, as_input, torch_generator
from epi_lightning.systems.user._code import PROBES, instance_of
from epi_lightning.systems.user._gradients import differentiable
from epi_lightning.systems.user._method import Given
from epi_lightning.systems.user._parameters import Parameters
from epi_lightning.systems.user._rows import SAMPLES, undisturbed_generators
from epi_lightning.systems.user._time import Timeline

# The random episodes in which contacts are looked for.
_TRIAL_EPISODES, _TRIAL_DECISIONS, _TRIAL_PHYSICS_STEPS = 8, 60, 25


def _rebuild(config: UserTaskConfig, threads: int) -> "MJCF":
    return MJCF(config, instance_of(import_class(config.name), config.arguments), threads)


class MJCF(UserSystem):
    kind = "mujoco"
    drawing = "mujoco"
    time_column = 0

    def __init__(self, config: UserTaskConfig, user: MJCFSystem, threads: int) -> None:
        self.config, self._timeline = config, Timeline(config.clock)
        with self.adopting(user, MJCFSystem):
            self._build_physics(threads)
            self._describe_controls()
            self._rests = self._keyframe_rows()
            self._prepare_parameters()
            self._terms = Terms(self, self.mujoco, self._drawing)
            self.finite_horizon = "final_cost" in self._terms
            if self._terms.timed:  # `t` counts from the start, whatever a keyframe's own time
                self._rests[:, 0] = 0.0
            physics = self.start(PROBES, np.random.default_rng(0))
            self._describe_state(physics)
            self._try_terms(physics)
            self._find_slips()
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
            bounds, gained = self.declared("control_bounds"), self.config.gain_range != (1, 1)
            self.mujoco = MujocoPhysics(self.robot(), agents, threads, bounds, gained)
        except (ValueError, mujoco.FatalError) as error:
            raise ConfigError(f"{self.label('xml')} is not a model: {error}".strip()) from None
        self.action_sizes, self.tick = self.mujoco.action_sizes, self.mujoco.model.opt.timestep

    def _describe_controls(self) -> None:
        controls = self.mujoco.controls
        self.control_names = tuple(controls.names)
        self.control_low = tuple(controls.low.tolist())
        self.control_high = tuple(controls.high.tolist())
        if controls.unbounded:
            self.warn(
                f"no ctrlrange is set for {', '.join(controls.unbounded)}, so each control is held "
                "to -1 to 1, whatever its forcerange. Set ctrlrange in the model, or "
                f"{self.label('control_bounds')} = {{'{controls.unbounded[0]}': (low, high)}}."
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
        if self.config.gain_range != (1, 1) and any(".ctrlrange" in key for key in sizes):
            raise ConfigError(
                "task.actuator_gain acts after a control's bounds, so ctrlrange cannot be drawn too"
            )
        self._parameters, batches = ModelParameters(self.mujoco.model, sizes), self.mujoco.batches
        if self._parameters.change_the_model:
            batches.vary = self._parameters.vary
            if self._parameters.move_bodies:  # its bounding boxes would stay where they were
                batches.robot.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
            batches.recompile()

    def _describe_state(self, physics: np.ndarray) -> None:
        names = StateNames(self.mujoco.model)
        if "sense" in (terms := self._terms):
            readings = terms.probe("sense", terms.batch(physics[None], terms.for_state))
            for key, part in (
                readings if isinstance(readings, dict) else {"sense": readings}
            ).items():
                names.add(str(key), terms.readings(PROBES, part).shape[1])
        hidden = {len(names.names) + column for column in self._drawing.hidden}
        for key, columns in self._parameters.columns.items():
            names.add(key, columns.stop - columns.start)
        if terms.timed:
            names.add("t", 1)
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
        terms, x = self._terms, as_input(self.state(physics))
        given = terms.batch(physics[None]) | {"u": torch.zeros(PROBES, sum(self.action_sizes))}
        self.constraints = self.as_constraints(PROBES, terms.probe("c", given)).shape[-1]
        self.name_constraints()
        for method in ("l", "terminated", "succeeded", "final_cost"):
            if method in terms:
                terms.probe(method, given)
        terms.probe("observe", self._of_state(x))
        self.require_differentiable_observations(x)
        known = differentiable(self.constraint, x)
        ends = self.finite_horizon and differentiable(self._final_cost, x)
        self._known = KnownTerms(
            self.observe,
            self.own_constraint if known else None,
            constraint=self.constraint if known else None,
            final_cost=self._final_cost if ends else None,
        )

    def _find_slips(self) -> None:
        """After a few physics steps of random actions, since starts may be all alike."""
        rng = np.random.default_rng(3)
        action = rng.uniform(-1, 1, (SAMPLES, len(self.action_sizes), max(self.action_sizes)))
        dt = self.mujoco.model.opt.timestep * rng.integers(2, 6, SAMPLES)
        with undisturbed_generators():
            starts = self.start(SAMPLES, rng)
            motion = self.mujoco.simulate(starts, action, dt)
            physics = np.hstack([motion.end, starts[:, self.mujoco.width :]])
            physics[motion.unstable] = starts[motion.unstable]
            seen = self._of_state(as_input(self.state(physics)))
        self._terms.find_slips(physics, self.unpadded(as_input(action).flatten(1)), seen)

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
            touching = self._terms.batch(physics[None], instruments)["data"].touching()
            if (touching.numpy() & ~ended).any():
                return True
        return False

    def _of_state(self, x: Tensor) -> Given:
        end = x.shape[1] - self._terms.timed
        t = x[:, -1] if self._terms.timed else None
        return {"x": x, "p": x[:, end - self._parameters.size : end], "t": t}

    def _at_state(self, method: str, x: Tensor) -> Tensor:
        moving, given = x[:, : self.mujoco.moving - 1], self._of_state(x)
        drawn, t = given["p"], given["t"]

        def rows() -> np.ndarray:
            # Raises on a tensor that is being differentiated: so c is found to need learning.
            physics = self._with_parameters(np.tile(self._rests[0], (len(x), 1)), drawn.numpy())
            physics[:, 1 : self.mujoco.moving] = moving.numpy()
            if t is not None:
                physics[:, 0] = t.numpy()
            return physics[None]

        return self._terms(method, self._terms.batch_of(moving, drawn, t, rows))

    def _with_parameters(self, rows: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        for component, index, values in self._parameters.mocap_poses(drawn):
            first = self.mujoco.columns(component).start + index * values.shape[1]
            rows[:, first : first + values.shape[1]] = values
        return np.hstack([rows, drawn])

    def known_terms(self) -> KnownTerms:
        return self._known

    def state(self, physics: np.ndarray) -> np.ndarray:
        parts = [physics[..., 1 : self.mujoco.moving], physics[..., self.mujoco.width :]]
        if "sense" in (terms := self._terms):
            given = terms.batch(physics.reshape(1, -1, physics.shape[-1]), terms.for_state)
            readings = terms("sense", given).detach()
            parts.insert(1, readings.numpy().reshape(*physics.shape[:-1], readings.shape[1]))
        return np.concatenate([*parts, physics[..., : int(terms.timed)]], -1)

    def observe(self, state: Tensor) -> Tensor:
        if (views := self._views) is None:
            return self.on_cpu(lambda x: self._terms("observe", self._of_state(x)), state)
        return self.on_cpu(lambda x: self.padded(len(x), [x[:, view] for view in views]), state)

    def noisy_columns(self) -> slice:
        return self.mujoco.qvel

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        keys = len(self._rests)
        rows = self._rests[rng.integers(keys, size=episodes) if keys > 1 else [0] * episodes]
        rest = [as_input(rows[:, part]) for part in (self.mujoco.qpos, self.mujoco.qvel)]
        generator, method = torch_generator(rng), self._terms.methods["start"]
        # Drawn first only where start needs them, so that a seed keeps the starts it always gave.
        drawn = self._drawing.draw(episodes, generator) if "p" in method.roles else None
        p = None if drawn is None else drawn.float()
        given = method.run({"qpos": rest[0], "qvel": rest[1], "generator": generator, "p": p})
        if not isinstance(given, (tuple, list)) or len(given) != 2:
            raise ConfigError(f"{self.label('start')} must return the pair qpos, qvel")
        for part, own, like in zip((self.mujoco.qpos, self.mujoco.qvel), given, rest, strict=True):
            rows[:, part] = self.shaped("start", own, tuple(like.shape)).numpy()
        drawn = self._drawing.draw(episodes, generator) if drawn is None else drawn
        return self._with_parameters(rows, drawn.numpy())

    def constraint(self, state: Tensor) -> Tensor:
        return self.on_cpu(partial(self._at_state, "c"), state)

    @torch.no_grad()
    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        given = self._terms.batch(physics.reshape(1, -1, physics.shape[-1]))
        values = self._terms("c", given).double().numpy()
        return values.reshape(*physics.shape[:-1], -1)

    def _final_cost(self, state: Tensor) -> Tensor:
        return self.on_cpu(partial(self._at_state, "final_cost"), state)

    @torch.no_grad()
    def final_cost(self, physics: np.ndarray) -> np.ndarray:
        return self._terms("final_cost", self._terms.batch(physics[None])).double().numpy()

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        motion = self.mujoco.simulate(physics, action, dt, whole_rows=True)
        times, ended = motion.path[..., 0], self._timeline.after(physics[:, 0], dt)
        times[:], motion.end[:, 0] = np.where(times == times[-1], ended, times), ended
        drawn, (points, episodes, _) = physics[:, self.mujoco.width :], motion.path.shape
        given = self._terms.batch(np.concatenate([motion.path, np.tile(drawn, (points, 1, 1))], -1))
        given["u"] = self.unpadded(as_input(action).flatten(1)).repeat(points, 1)

        def along(method: str) -> np.ndarray:
            return self._terms(method, given).double().unflatten(0, (points, episodes)).numpy()

        cost, constraint, failed = along("l"), along("c"), along("terminated").max(0) > 0
        succeeded = "succeeded" in self._terms and along("succeeded").max(0) > 0
        end, eps = np.hstack([motion.end, drawn]), float(np.finfo(np.float32).eps)
        worst = constraint.max(0)
        if not motion.unstable.all():
            sound = np.where(motion.unstable[:, None], physics, end)
            worst = self._timeline.closing(worst, self.measure_constraint, sound, 0, eps)
        return Outcome(
            end,
            ((cost[1:] + cost[:-1]) / 2 * motion.lengths).sum(0) / dt,
            worst,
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
