"""A user's MuJoCo model.

Physics is a MuJoCo row followed by the episode's parameters. The state is qpos, qvel, the
actuators' activations, the user's readings, those parameters, and the time if a method takes it.
"""

from collections.abc import Callable
from dataclasses import replace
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
from epi_lightning.systems.core._system import Outcome, System
from epi_lightning.systems.mujoco._assembly import assembled
from epi_lightning.systems.mujoco._data import Instruments, as_input
from epi_lightning.systems.mujoco._files import load_robot
from epi_lightning.systems.mujoco._names import StateNames
from epi_lightning.systems.mujoco._parameters import ModelParameters
from epi_lightning.systems.mujoco._public import MJCFSystem
from epi_lightning.systems.mujoco._simulator import MujocoPhysics
from epi_lightning.systems.mujoco._terms import Terms
from epi_lightning.systems.user._code import adopting, instance_of
from epi_lightning.systems.user._gradients import differentiable, require_differentiable
from epi_lightning.systems.user._method import PROBES, Given
from epi_lightning.systems.user._parameters import torch_generator
from epi_lightning.systems.user._purity import SAMPLES, undisturbed_generators
from epi_lightning.systems.user._results import shaped, views
from epi_lightning.systems.user._time import Timeline

# The random episodes in which contacts are looked for.
_TRIAL_EPISODES, _TRIAL_DECISIONS, _TRIAL_PHYSICS_STEPS = 8, 60, 25
_SLIGHT_GAP = 1e-3  # m or rad


def _rebuild(config: UserTaskConfig, threads: int) -> "MJCF":
    return MJCF(config, instance_of(import_class(config.name), config.arguments), threads)


def _on_cpu(function: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """Apply a function of CPU batches [n, size] to states [..., size] on any device."""
    result = function(state.reshape(-1, state.shape[-1]).float().cpu())
    return result.reshape(*state.shape[:-1], *result.shape[1:]).to(state.device).float()


class MJCF(System):
    kind = "mujoco"
    drawing = "mujoco"
    time_column = 0
    config: UserTaskConfig
    tick: float

    def __init__(self, config: UserTaskConfig, user: MJCFSystem, threads: int) -> None:
        self.config, self.user, self._timeline = config, user, Timeline(config.clock)
        with adopting(user, MJCFSystem), undisturbed_generators():
            self._build_physics(threads)
            self._terms = Terms(user, self.mujoco)
            self._drawing, self._rests = self._terms.parameters, self._keyframe_rows()
            self._prepare_parameters()
            self.finite_horizon = "final_cost" in self._terms
            self.has_goal = "succeeded" in self._terms
            if self._terms.timed:  # `t` counts from the start, whatever a keyframe's own time
                self._rests[:, 0] = 0.0
            physics = self.start(PROBES, np.random.default_rng(0))
            self._terms.probe(self._given(physics, np.zeros(self._action_shape(PROBES))))
            self._describe_state()
            self._advise_on_starts(physics)
            self._terms.require_pure(self._samples())
            self._known = self._find_known_terms(as_input(self.state(physics)))
            self.contacts = self._makes_contacts() if config.contacts is None else config.contacts

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[UserTaskConfig, int]]:
        # By name: another process has not imported the user's file.
        return _rebuild, (self.config, self.mujoco.batches.threads)

    def robot(self) -> mujoco.MjSpec:
        return load_robot(self.user, f"{type(self.user).__name__}.xml")

    def _build_physics(self, threads: int) -> None:
        owner, agents = type(self.user).__name__, getattr(self.user, "agents", None)
        if not (isinstance(agents, (list, tuple)) and agents) or not all(
            isinstance(entries, (list, tuple, range)) and entries for entries in agents
        ):
            raise ConfigError(
                f"{owner}.agents must list each agent's joints or actuators, such as "
                f"[['hip'], ['knee', 'ankle']], not {agents!r}"
            )
        bounds = getattr(self.user, "control_bounds", None)
        gained = self.config.gain_range != (1, 1)
        try:
            self.mujoco = MujocoPhysics(self.robot(), agents, threads, bounds, gained)
        except (ValueError, mujoco.FatalError) as error:
            raise ConfigError(f"{owner}.xml is not a model: {error}".strip()) from None
        self.action_sizes, self.tick = self.mujoco.action_sizes, self.mujoco.model.opt.timestep
        controls = self.mujoco.controls
        self.control_names = tuple(controls.names)
        self.control_low = tuple(controls.low.tolist())
        self.control_high = tuple(controls.high.tolist())

    def _keyframe_rows(self) -> np.ndarray:
        keys, model = self._terms.declared("keyframe"), self.mujoco.model
        if keys is None:
            return self.mujoco.rest[None]
        names = [model.key(index).name for index in range(model.nkey)]
        batch, rows = self.mujoco.batches.holding(self.mujoco.rest[None]), []
        for key in keys if isinstance(keys, (list, tuple)) and keys else [keys]:
            if key not in (names if isinstance(key, str) else range(model.nkey)):
                hint = suggest(str(key), names) if any(names) else f"It has {model.nkey}."
                raise ConfigError(
                    f"{self._terms.label('keyframe')}: the model has no {key!r}. {hint}"
                )
            index = names.index(key) if isinstance(key, str) else key
            batch.reset(None, index, mujoco.mjtStage.mjSTAGE_NONE.value)
            rows.append(batch.state[0].copy())
        return np.array(rows)

    def _prepare_parameters(self) -> None:
        sizes = {key: shape.numel() for key, shape in self._drawing.shapes.items()}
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

    def _describe_state(self) -> None:
        names, terms = StateNames(self.mujoco.model), self._terms
        self.constraint_names = terms.constraint_names("c", "c")
        self.constraints = len(self.constraint_names)
        for key, width in terms.named_widths("sense").items() if "sense" in terms else ():
            names.add(key, width)
        hidden = {len(names.names) + column for column in self._drawing.hidden}
        for key, columns in self._parameters.columns.items():
            names.add(key, columns.stop - columns.start)
        if terms.timed:
            names.add("t", 1)
        self.state_names, self._views = tuple(names.names), None
        sees, agents = self._terms.declared("sees"), len(self.action_sizes)
        if (sees is not None or hidden) and terms.overrides("observe", MJCFSystem):
            raise ConfigError(
                f"{terms.label('observe')} decides what is seen: drop sees and hidden_parameters"
            )
        if sees is not None:
            self._views = names.views(sees, agents, self._terms.label("sees"))
        elif hidden:
            self._views = [[at for at in range(len(names.names)) if at not in hidden]] * agents
        sizes = map(len, self._views) if self._views else terms.widths["observe"].values()
        self.observation_sizes = tuple(sizes)

    def _advise_on_starts(self, physics: np.ndarray) -> None:
        if self.mujoco.model.neq and self._terms.overrides("start", MJCFSystem):
            qpos, poses = physics[:, self.mujoco.qpos], self._rests[[0] * len(physics)]
            gap = np.abs(assembled(self.mujoco, physics, poses[:, self.mujoco.qpos]) - qpos).max()
            if gap > _SLIGHT_GAP:
                self.warnings += (
                    f"{self._terms.label('start')} gives a qpos {gap:.2g} from one that meets the "
                    "model's constraints, so episodes begin with a jolt.",
                )

    def _action_shape(self, episodes: int) -> tuple[int, int, int]:
        return episodes, len(self.action_sizes), max(self.action_sizes)

    def _given(self, physics: np.ndarray, action: np.ndarray) -> Given:
        """For any method."""
        columns = {"qpos": physics[:, self.mujoco.qpos], "qvel": physics[:, self.mujoco.qvel]}
        columns |= {"x": self.state(physics), "u": self.mujoco.controls.flat(action)}
        return self._terms.batch(physics[None]) | {
            role: as_input(it) for role, it in columns.items()
        }

    def _find_known_terms(self, x: Tensor) -> KnownTerms:
        require_differentiable(self._terms.label("observe"), self.observe, x)
        known = differentiable(self.constraint, x)
        ends = self.finite_horizon and differentiable(self._final_cost, x)
        return KnownTerms(
            self.observe,
            self.own_constraint if known else None,
            constraint=self.constraint if known else None,
            final_cost=self._final_cost if ends else None,
        )

    def _samples(self) -> Given:
        """After a few physics steps of random actions, since starts may be all alike."""
        rng = np.random.default_rng(3)
        action = rng.uniform(-1, 1, self._action_shape(SAMPLES))
        dt, starts = self.tick * rng.integers(2, 6, SAMPLES), self.start(SAMPLES, rng)
        motion = self.mujoco.simulate(starts, action, dt)
        physics = np.hstack([motion.end, starts[:, self.mujoco.width :]])
        return self._given(np.where(motion.unstable[:, None], starts, physics), action)

    @torch.no_grad()
    def _makes_contacts(self) -> bool:
        """Whether random actions make any while the episode is safe, and so as part of the task."""
        rng, clock = np.random.default_rng(0), self.config.clock
        physics, ended = self.start(_TRIAL_EPISODES, rng), np.zeros(_TRIAL_EPISODES, dtype=bool)
        step, instruments = self.mujoco.model.opt.timestep, Instruments(self.mujoco)
        steps = np.clip(round(clock.duration / _TRIAL_DECISIONS / step), 1, _TRIAL_PHYSICS_STEPS)
        shape = self._action_shape(_TRIAL_EPISODES)
        for _ in range(_TRIAL_DECISIONS):
            action, dt = rng.uniform(-1, 1, shape), np.full(_TRIAL_EPISODES, steps * step)
            outcome = self.advance(physics, action, dt, rng)
            physics = outcome.physics
            ended |= outcome.terminated | outcome.unstable | (outcome.constraint > 0).any(-1)
            data = replace(self._terms.batch(physics[None])["data"], instruments=instruments)
            if (data.touching().numpy() & ~ended).any():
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
            given = terms.batch(physics.reshape(1, -1, physics.shape[-1]))
            readings = terms("sense", given).detach()
            parts.insert(1, readings.numpy().reshape(*physics.shape[:-1], readings.shape[1]))
        return np.concatenate([*parts, physics[..., : int(terms.timed)]], -1)

    def observe(self, state: Tensor) -> Tensor:
        def seen(x: Tensor) -> Tensor:
            if self._views is None:
                return self._terms("observe", self._of_state(x))
            return views("sees", [x[:, it] for it in self._views], len(x), len(self._views))

        return _on_cpu(seen, state)

    def noisy_columns(self) -> slice:
        return self.mujoco.qvel

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        keys = len(self._rests)
        rows = self._rests[rng.integers(keys, size=episodes) if keys > 1 else [0] * episodes]
        poses = rows[:, self.mujoco.qpos].copy()
        rest = [as_input(rows[:, part]) for part in (self.mujoco.qpos, self.mujoco.qvel)]
        generator, method = torch_generator(rng), self._terms.methods["start"]
        # Drawn first only where start needs them, so that a seed keeps the starts it always gave.
        drawn = self._drawing.draw(episodes, generator) if "p" in method.roles else None
        p = None if drawn is None else drawn.float()
        given = method({"qpos": rest[0], "qvel": rest[1], "generator": generator, "p": p})
        if not isinstance(given, (tuple, list)) or len(given) != 2:
            raise ConfigError(f"{method.label} must return the pair qpos, qvel")
        for part, own, like in zip((self.mujoco.qpos, self.mujoco.qvel), given, rest, strict=True):
            rows[:, part] = shaped(method.label, own, tuple(like.shape)).numpy()
        drawn = self._drawing.draw(episodes, generator) if drawn is None else drawn
        physics = self._with_parameters(rows, drawn.numpy())
        if not self._terms.overrides("start", MJCFSystem):
            physics[:, self.mujoco.qpos] = assembled(self.mujoco, physics, poses)
        return physics

    def constraint(self, state: Tensor) -> Tensor:
        return _on_cpu(partial(self._at_state, "c"), state)

    @torch.no_grad()
    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        given = self._terms.batch(physics.reshape(1, -1, physics.shape[-1]))
        values = self._terms("c", given).double().numpy()
        return values.reshape(*physics.shape[:-1], -1)

    def _final_cost(self, state: Tensor) -> Tensor:
        return _on_cpu(partial(self._at_state, "final_cost"), state)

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
        given["u"] = as_input(self.mujoco.controls.flat(action)).repeat(points, 1)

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
