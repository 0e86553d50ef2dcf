"""A system and a clock, run as a batch of episodes."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from epi_lightning._levels import on_levels, stairs
from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import Actuators, Delivery, draw_places
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._noise import Drawn, split_noise
from epi_lightning.systems.core._rate_limiter import ROUNDING, RateLimiter
from epi_lightning.systems.core._system import Outcome, Record, System

Controller = Callable[[Tensor, Tensor], Tensor]  # observations and dt to actions

_CONSTRAINTS = ("constraint", "constraint_at_end")
_FLAGS = ("terminated", "captured", "succeeded", "truncated")


def draw_scenarios(system: System, count: int, rng: np.random.Generator) -> Scenarios:
    return Scenarios(system.start(count, rng), draw_intervals(system.config.clock, count, rng))


class Bounds:
    """An action past its bounds or its rate's, or between its levels, counts as a violation. With
    `limiting`, which is for exploration and never for a score, the nearest allowed one acts."""

    def __init__(self, system: System, count: int, limiting: bool, rates: bool = True) -> None:
        self._limiting, self._used = limiting, system.padded_controls(1.0)
        self._stairs = stairs(system.control_levels, system.action_sizes)
        self._limiter = RateLimiter(system, count) if rates and system.action_rates else None

    def apply(
        self, asked: np.ndarray, first: np.ndarray, given_dt: np.ndarray, dt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The action to simulate, and which episodes count as out of bounds."""
        action = allowed = on_levels(asked.astype(float).clip(-1, 1), self._stairs)
        if self._limiter:
            allowed = self._limiter.nearest(action, first, given_dt)
            action = allowed if self._limiting else action
            self._limiter.held(action, dt)
        if self._limiting:
            return action, np.zeros(len(action), dtype=bool)
        return action, (np.abs(asked - allowed) * self._used > ROUNDING).any((1, 2))


class Episodes:
    """`dt` is the coming interval, and `given_dt` is what a policy is told."""

    def __init__(
        self, system: System, count: int, rng: np.random.Generator, limiting: bool = True
    ) -> None:
        self.system, self.count, self.rng, self._limiting = system, count, rng, limiting
        # In training, rates are left to the policy, since it alone knows the last action of an
        # episode that is carried on.
        self.training = False
        self.actuators: Actuators | None = None
        self.first_places: np.ndarray | None = None  # of their delays and gains, as they began
        self.delivery: Delivery | None = None  # of the last interval
        self.reset()

    def begin(self, scenarios: Scenarios) -> None:
        """Start one episode from each of `scenarios`."""
        self.count, self.steps = scenarios.intervals.shape
        self._rows = np.arange(self.count)
        self.physics, self._intervals = scenarios.physics.copy(), scenarios.intervals.copy()
        self._go_to(np.zeros(self.count, dtype=np.int64))
        self._noise = scenarios.noise
        system, places = self.system, scenarios.actuators
        self._bounds = Bounds(system, self.count, self._limiting, not self.training)
        if not system.config.has_ideal_actuators:
            if places is None:
                places = draw_places(system, self.count, self.rng)
            self.actuators, self.first_places = Actuators(system, places), places

    def reset(self, which: np.ndarray | None = None) -> None:
        """Start every episode anew, or those of a mask."""
        if which is None:
            self.begin(draw_scenarios(self.system, self.count, self.rng))
            return
        fresh = draw_scenarios(self.system, int(which.sum()), self.rng)
        self.physics = self.physics.copy()
        self.physics[which], self._intervals[which] = (
            fresh.physics,
            fresh.intervals[:, : self.steps],
        )
        self._go_to(np.where(which, 0, self.step_index))
        if self.actuators:
            self.actuators.reset(which, draw_places(self.system, len(fresh), self.rng))

    def _go_to(self, step_index: np.ndarray) -> None:
        self.step_index = step_index
        # The coming interval; after the last, the last again.
        self.dt = self._intervals[self._rows, np.minimum(step_index, self.steps - 1)]
        self.given_dt, clock = self.dt, self.system.config.clock
        if not clock.announced:
            ended = self._intervals[self._rows, np.minimum(step_index, self.steps) - 1]
            self.given_dt = np.where(step_index > 0, ended, clock.mean_interval)

    @property
    def out_of_time(self) -> np.ndarray:
        return self.step_index >= self.steps

    def sense(self) -> tuple[Tensor, Tensor]:
        return self.system.sense(self.physics)

    def step(self, action: np.ndarray) -> Outcome:
        """An action that is NaN ends its episode as `unstable`."""
        dt, system = self.dt, self.system
        undefined = np.isnan(action).any((1, 2))
        action = np.where(undefined[:, None, None], 0.0, action)
        action, out_of_bounds = self._bounds.apply(action, self.step_index == 0, self.given_dt, dt)
        rng, sensors, shakes = self.rng, None, None
        if self._noise is not None:
            noise = self._noise[self._rows, np.minimum(self.step_index, self.steps - 1)]
            sensors, shakes, disturbances = split_noise(system, self.physics, noise)
            rng = Drawn(rng, system, disturbances) if disturbances.size else rng
        if self.actuators:
            outcome, self.delivery = self.actuators.advance(self.physics, action, dt, rng)
        else:
            physics = system.receive(self.physics, action, np.ones(self.count, dtype=bool))
            outcome = system.advance(physics, action, dt, rng)
        if sensors is not None:
            system.misread(outcome.physics, sensors)
        self._shake(outcome, dt, shakes)
        for flag in _FLAGS:
            if getattr(outcome, flag) is False:
                setattr(outcome, flag, np.zeros(self.count, dtype=bool))
        outcome.terminated = outcome.terminated | outcome.succeeded
        outcome.unstable, outcome.out_of_bounds = outcome.unstable | undefined, out_of_bounds
        if np.count_nonzero(outcome.unstable):
            self._undo_unstable(outcome)
        self.physics = outcome.physics
        self._go_to(self.step_index + 1)
        outcome.final_cost = np.zeros(self.count)
        if system.finite_horizon:
            ended = (outcome.terminated | outcome.truncated | self.out_of_time) & ~outcome.unstable
            if ended.any():
                outcome.final_cost[ended] = system.final_cost(self.physics[ended])
            if count := system.final_constraints:
                values = outcome.constraint_at_end[:, -count:]
                if ended.any():
                    values[ended] = system.final_constraint(self.physics[ended])
                outcome.constraint[:, -count:] = values
        if system.signals:  # last, since what arrives now is for the next control to answer
            system.signals.arrive(self.physics)
        return outcome

    def _shake(self, outcome: Outcome, dt: np.ndarray, normals: np.ndarray | None) -> None:
        if not (columns := self.system.shaken_columns(outcome.physics)):
            return
        if normals is None:
            normals = self.rng.standard_normal((self.count, len(columns)))
        outcome.physics[:, columns] += self.system.config.noise.deviation(dt[:, None]) * normals
        outcome.constraint_at_end = self.system.measure_constraint(outcome.physics)
        outcome.constraint = np.maximum(outcome.constraint, outcome.constraint_at_end)

    def _undo_unstable(self, outcome: Outcome) -> None:
        """Report the last sound state in place of whatever the diverged simulation holds."""
        unstable = np.asarray(outcome.unstable)
        before = self.system.measure_constraint(self.physics)[unstable]
        outcome.physics[unstable] = self.physics[unstable]
        outcome.constraint[unstable] = outcome.constraint_at_end[unstable] = before
        outcome.cost_rate[unstable] = 0.0
        for flag in _FLAGS:
            setattr(outcome, flag, getattr(outcome, flag) & ~unstable)


def for_one_episode(controller: Controller) -> Controller:
    """A policy that starts with a blank memory, and carries it from call to call."""
    step, memory = getattr(controller, "step", None), None
    if step is None:
        return controller

    def act(observation: Tensor, dt: Tensor) -> Tensor:
        nonlocal memory
        action, memory = step(observation, dt, memory)
        return action

    return act


def on_the_cpu(controller: Controller) -> Controller:
    """As `for_one_episode`, wherever its weights are, if it has any."""
    weights = controller.parameters() if isinstance(controller, torch.nn.Module) else ()
    act, device = for_one_episode(controller), next((it.device for it in weights), None)
    return lambda observation, dt: act(observation.to(device), dt.to(device)).cpu()


def record_episodes(
    system: System,
    controller: Controller,
    count: int,
    rng: np.random.Generator,
    scenarios: Scenarios | None = None,
    before_step: Callable[[Episodes, np.ndarray], None] | None = None,
    limiting: bool = False,
) -> Record:
    """Run `count` fresh episodes to their ends, or else one from each of `scenarios`."""
    episodes = Episodes(system, count if scenarios is None else 1, rng, limiting)
    if scenarios is not None:
        episodes.begin(scenarios)
    alive, controller = np.ones(episodes.count, dtype=bool), for_one_episode(controller)
    physics, steps = [episodes.physics], list[dict[str, np.ndarray]]()
    while alive.any():
        dt, given_dt = episodes.dt, torch.from_numpy(episodes.given_dt).float()
        with torch.no_grad():
            action = controller(episodes.sense()[1], given_dt).cpu().numpy()
        # An ended episode shadows a live one: its own state may be slow or unsound to simulate.
        rows = np.where(alive, np.arange(len(alive)), alive.argmax())
        episodes.physics, episodes.dt = episodes.physics[rows], dt[rows]
        if episodes.actuators and not alive.all():
            episodes.actuators.follow(rows)
        if before_step:
            before_step(episodes, action[rows])
        outcome = episodes.step(action[rows])
        step = {field.name: getattr(outcome, field.name) for field in fields(outcome)}
        episodes.physics = np.where(alive[:, None], step.pop("physics"), physics[-1])
        physics.append(episodes.physics)
        if not alive.all():
            for values in step.values():
                values[~alive] = steps[-1]["constraint_at_end"][~alive] if values.ndim > 1 else 0
        steps.append(step | {"action": action, "dt": dt * alive, "alive": alive})
        ended = step["terminated"] | step["truncated"] | step["unstable"]
        alive = alive & ~(ended | episodes.out_of_time)
    columns = {name: np.stack([step[name] for step in steps]) for name in steps[0]}
    settle_finals(system, columns)
    record = Record(physics=np.stack(physics), **columns)
    record.actuators = episodes.first_places
    return record


def settle_finals(system: System, columns: dict[str, np.ndarray]) -> None:
    """Before the end, a final constraint reads as minus its last size, and so as no near miss."""
    if system.final_constraints:
        for finals in (columns[name][..., -system.final_constraints :] for name in _CONSTRAINTS):
            ending = np.arange(len(finals))[:, None] >= columns["alive"].sum(0) - 1
            last = finals[ending.argmax(0), np.arange(ending.shape[1])]
            finals[:] = np.where(ending[..., None], last, -np.abs(last))
