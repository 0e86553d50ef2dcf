"""The task of each kind of FMU."""

import math
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import LARGEST
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._clocks import ROUNDING, draw_intervals, whole_steps
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.fmu._cosimulation import FallsShortError, WarmUpError
from epi_lightning.systems.fmu._description import CO_SIMULATION, EXCHANGE, Description
from epi_lightning.systems.fmu._equations import CoSimulationEquations, ExchangeEquations
from epi_lightning.systems.fmu._points import NoODEError
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.fmu._task import FMU
from epi_lightning.systems.fmu._wiring import Wiring, describe
from epi_lightning.systems.ode._survey import random_controls
from epi_lightning.systems.stepped._task import Stepped

_LEAST_STEPS, _MOST_STEPS = 8, 4096  # that we choose for an interval, where an FMU takes any step
_BLOCK = 64  # steps whose samples are held at once
_TRIAL_EPISODES = _TRIAL_DECISIONS = 8
# The change of a path that halving the step may make, as a share of its spread: at a step that we
# choose, and at one that is declared.
_CLOSE, _FAIR = 4e-3, 1e-2
_SCATTERED, _REACH = 256, 3  # points, and their deviation in those of the visited states


class Exchanged(FMU):
    """Model Exchange: an ODE whose f is the FMU's."""

    equations: ExchangeEquations
    equations_class = ExchangeEquations

    def _explore(self, starts: np.ndarray, constraints: int) -> np.ndarray:
        visited = super()._explore(starts, constraints)
        if self.wiring.model.indicators and _has_a_choice(self.user, self.wiring.model):
            self._provoke_events(visited)
        self._require_separate_instances()
        return visited

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        return super()._carry(physics, self.wiring.on_levels(u), dt, rng)

    def _provoke_events(self, visited: np.ndarray) -> None:
        """A policy may go further than random controls, and then the kind is already chosen."""
        rng, size, time = np.random.default_rng(0), self.size, self.layout.time
        physics = rng.choice(visited, _SCATTERED)
        physics[:, :size] += _REACH * visited[:, :size].std(0) * rng.normal(size=(_SCATTERED, size))
        times = np.sort(physics[:, time].reshape(2, -1)).ravel()
        drawn = slice(size, self.signals.shown.start)
        physics[:, drawn], physics[:, time] = visited[0, drawn], times
        given = map(torch.from_numpy, (physics, self.controls.random(_SCATTERED, rng)))
        points = self.equations.points(self.rows.given(*given)).numpy()
        # Two paths, so that neither witness has the history of the instance that they share.
        self.equations.fmu.witness(points, np.arange(2).repeat(_SCATTERED // 2))


class CoSimulated(FMU, Stepped):
    """Co-Simulation: the FMU takes its own steps, and l and c are read after each."""

    equations: CoSimulationEquations
    equations_class = CoSimulationEquations
    _has_converged = True

    def __init__(self, config: UserTaskConfig, user: FMUSystem, wiring: Wiring) -> None:
        model, self.tick = wiring.model, _fixed_step(config, wiring.model)
        if config.noise.variance or wiring.disturbances():
            noise = "task.noise" if config.noise.variance else f"{type(user).__name__}.disturbances"
            raise ConfigError(
                f"{noise} cannot reach into the state of {model.name} as a Co-Simulation. "
                "Use Model Exchange, or disturb it through an input."
            )
        if model.fixed_step and not self.tick:
            raise ConfigError(
                f"{model.name} takes only a fixed step, and does not say which. "
                "Give it as task.max_step."
            )
        super().__init__(config, user, wiring)

    def _survey(self) -> None:
        intervals = draw_intervals(self.config.clock, 8, np.random.default_rng(0))
        if self.tick:
            self._use(self.tick)
            self._steps(intervals.ravel())
            if abs(math.remainder(self.wiring.warm_up / self.tick, 1)) > ROUNDING:
                label = self.equations.label("warm_up")
                raise ConfigError(f"{label} must be whole steps of {self.tick:g} s")
        else:
            self.pools[0].has_warned = True  # a step that is tried may well be too long
            step, rough = self._accurate_steps(intervals)
            self._use(rough)
            self.step, self.pools[0].has_warned = step, False
        self._require_separate_instances()
        super()._survey()

    def _use(self, step: float) -> None:
        self.step = self._rough_step = step
        self.equations.fmu.warm_steps = math.ceil(self.wiring.warm_up / step - ROUNDING)
        self.pools[0].forget()

    @torch.no_grad()
    @np.errstate(all="ignore")
    def _accurate_steps(self, intervals: np.ndarray) -> tuple[float, float]:
        """For scores and for training. OpenModelica's FMUs take one Euler step in each call."""
        rng, longest = np.random.default_rng(0), intervals.max()
        starts, dt = self.start(_TRIAL_EPISODES, rng), np.full(_TRIAL_EPISODES, longest)
        count = np.clip(int(intervals[0].sum() / longest), 1, _TRIAL_DECISIONS)
        drawn = islice(random_controls(self.controls, self.config.clock, len(dt), rng), count)
        controls = [u for u, _ in drawn]
        smooth = np.flatnonzero([it.continuous for it in self.equations.components])
        # Paths may agree at decisions and not between them, so the cost and the worst c count too.
        origin = np.c_[starts[:, smooth], 0 * dt, self.rows.at("c", starts)]

        @cache
        def path(step: float) -> np.ndarray:
            """NaN from where an episode fails."""
            found, live = np.full((len(controls), *origin.shape), np.nan), dt > 0
            self._use(step)
            with suppress(WarmUpError):
                physics = self.start(len(dt), np.random.default_rng(0))
                for at, u in enumerate(controls):
                    if live.any():
                        outcome = self._carry(physics, u[live], dt[live], rng)
                        live[live] = sound = ~np.asarray(outcome.unstable)
                        physics = outcome.physics[sound]
                        kept = outcome.physics[:, smooth], outcome.cost_rate, outcome.constraint
                        found[at, live] = np.column_stack(kept)[sound]
            return found

        def change(step: float) -> float:
            """In the median episode. NaN if every one fails at once, even with the shorter step."""
            coarse, fine = path(step), path(step / 2)
            if np.isnan(fine).all():
                return np.nan
            spread = np.nan_to_num(np.abs(fine - origin)).max((0, 1))
            size = spread + 1e-6 * np.abs(origin).max(0) + 1e-300
            errors = np.nan_to_num(np.abs(coarse - fine) / size, nan=1.0) * ~np.isnan(fine)
            return np.median(errors.max((0, 2), initial=0)[~np.isnan(fine[0]).any(-1)])

        most = min(longest / _LEAST_STEPS, self.config.max_step or np.inf)
        # A declared step that is far shorter is the tool's default, and not chosen for this model.
        own = self.wiring.model.step
        own = self.config.max_step or own * (own * _MOST_STEPS >= longest)
        first = step = min(most, own or np.inf)
        while not (error := change(step)) <= (_FAIR if step == own else _CLOSE):
            if step * _MOST_STEPS < 2 * longest:
                self._has_converged = not error > _FAIR
                return (step, step) if error <= _FAIR else (first, first)
            step /= 2
        rough = step
        while 2 * rough <= most and change(rough) <= _CLOSE / 2 and change(2 * rough) <= _CLOSE:
            rough *= 2
        return step, rough

    def for_training(self) -> "CoSimulated":
        return self.altered(step=self._rough_step)

    for_validation = for_training

    def finer(self) -> "CoSimulated":
        return self if self.tick else self.altered(step=self.step / 4)

    @property
    def unresolved(self) -> tuple[str, ...]:
        doubt = (
            f"The paths of {self.wiring.model.name} still depend on its step at {_MOST_STEPS:,} "
            "steps in an interval. Export it with a solver that controls its error, or set a "
            "shorter task.max_step."
        )
        return super().unresolved + (doubt,) * (not self._has_converged)

    @property
    def assumptions(self) -> tuple[str, ...]:
        said = (
            f"c is read after each step of the FMU, of up to {self.step:.3g} s, and not within it."
        )
        return (*super().assumptions, said)

    def _steps(self, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their length and their count, in each interval."""
        if self.tick:
            return np.full(len(dt), self.tick), whole_steps(dt, self.tick)
        needed = np.ceil(dt / self.step - ROUNDING)
        needed += (needed % 2) * (needed - dt / self.step > ROUNDING)  # even, unless it fits
        return dt / (steps := np.maximum(needed, _LEAST_STEPS)), steps.astype(np.int64)

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        after, u, time = physics.copy(), self.wiring.on_levels(u), self.layout.time
        failed, cost_rate = np.zeros(len(dt), dtype=bool), np.zeros(len(dt))
        worst = np.full((len(dt), self.constraints - self.final_constraints), -np.inf)
        for length in self.signals.pieces(after, dt, self.tick):
            if (some := (length > 0) & ~failed).any():
                after[some], cost, c, failed[some] = self._hold(after[some], u[some], length[some])
                cost_rate[some] += cost * length[some] / dt[some]
                worst[some] = np.maximum(worst[some], c)
        after[:, time] = self._timeline.after(physics[:, time], dt)
        at_end = self.rows.at("c", after)
        return Outcome(after, cost_rate, np.maximum(worst, at_end), at_end, unstable=failed)

    def _hold(self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, ...]:
        """The physics, the mean of l, the worst c and where it failed, while no input changes."""
        layout, size, (length, steps) = self.layout, self.size, self._steps(dt)
        shown, after = range(layout.width)[self.signals.shown], physics.copy()
        *drawn, ticket = (it for it in layout.drawn if it not in shown)
        inputs = self.equations.inputs(
            self.rows.given(*map(torch.from_numpy, (physics, u)))
        ).numpy()
        failed, cost_rate = np.zeros(len(dt), dtype=bool), np.zeros(len(dt))
        worst = np.full((len(dt), self.constraints - self.final_constraints), -np.inf)
        for done in range(0, steps.max(), _BLOCK):
            if not (counts := np.clip(steps - done, 0, _BLOCK)[some := ~failed]).any():
                break
            path, after[some, ticket] = self.equations.fmu.advance(
                after[some, ticket], physics[some][:, drawn], inputs[some], length[some], counts
            )
            failed[some] = broken = ~(np.abs(path).max((1, 2), initial=0) < LARGEST)
            if not done:
                path = np.concatenate([physics[:, None, :size], path], 1)
                # FMI forbids reading between setting the inputs and a step.
                path[:, 0, self.equations.direct] = path[:, 1, self.equations.direct]
            path[broken] = physics[some][broken, None, :size]
            after[some, :size] = path[:, -1]
            places = (done > 0) + done + np.arange(path.shape[1])
            values = self.rows.held(*(it[some].repeat(len(places), 0) for it in (physics, u)))
            times = np.minimum(places, steps[some, None]) * length[some, None]
            at = path.reshape(times.size, size), times.ravel()
            weights = _weights(places, steps[some, None], smooth=not self.tick)
            cost_rate[some] += (values("l", *at).reshape(times.shape) * weights).sum(1)
            worst[some] = np.maximum(worst[some], values("c", *at).reshape(*times.shape, -1).max(1))
        after[failed] = physics[failed]
        after[:, layout.time] += dt
        return after, cost_rate, worst, failed


def _weights(places: np.ndarray, steps: np.ndarray, smooth: bool) -> np.ndarray:
    """Of the samples after `places` steps, in a mean: Simpson's if that fits, or a trapezoid's."""
    weights = np.where(smooth & (steps % 2 == 0), (2 + 2 * (places % 2)) / 3, 1.0)
    return weights / np.where(places % steps, 1, 2) * (places <= steps) / steps


def _fixed_step(config: UserTaskConfig, model: Description) -> float | None:
    return (model.step or config.max_step) if model.fixed_step else None


def _has_a_choice(user: Any, model: Description) -> bool:
    return len(model.kinds) > 1 and not getattr(user, "kind", None)


def fmu_system(config: UserTaskConfig, user: FMUSystem) -> FMU:
    """Model Exchange has error control and gives training its dynamics, so it is tried first."""
    if (model := describe(user)).indicators and _has_a_choice(user, model):
        model = describe(user, config.fmu_with_events) if model.kind == EXCHANGE else model
    if model.kind == EXCHANGE:
        try:
            return Exchanged(config, user, Wiring(user, model))
        except NoODEError:
            if not _has_a_choice(user, model):
                raise
        model = describe(user, CO_SIMULATION)
    try:
        return CoSimulated(config, user, Wiring(user, model))
    except FallsShortError:
        model.step, model.fixed_step = config.max_step or model.step, True
        return CoSimulated(config, user, Wiring(user, model))


def fmu_settings(config: UserTaskConfig, user: FMUSystem) -> dict[str, Any]:
    """Where it may run with a fixed step, intervals are drawn as its multiples."""
    if (model := describe(user)).indicators and _has_a_choice(user, model):
        model = describe(user, CO_SIMULATION)
    step, clock, usual = _fixed_step(config, model), config.clock, UserTaskConfig().clock
    if not step or clock.kind != usual.kind or usual.low != clock.low < step:
        return {}
    bounds = {"low": max(usual.low, step), "high": max(usual.high, 3 * step)}
    return {"clock": {"kind": "irregular", "tick": step, **bounds}}
