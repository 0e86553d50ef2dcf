"""The task of each kind of FMU."""

from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import LARGEST, simpson
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._clocks import draw_intervals, whole_steps
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.fmu._description import EXCHANGE, Description
from epi_lightning.systems.fmu._equations import CoSimulationEquations, ExchangeEquations
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.fmu._task import FMU
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.integration._integrator import ROUGH_TOLERANCE
from epi_lightning.systems.stepped._task import Stepped

_STEPS = 8  # of an interval, where an FMU takes any step


class Exchanged(FMU):
    """Model Exchange: an ODE whose f is the FMU's."""

    equations: ExchangeEquations
    equations_class = ExchangeEquations

    def _explore(self, starts: np.ndarray, constraints: int) -> np.ndarray:
        visited = super()._explore(starts, constraints)
        rng = np.random.default_rng(0)
        some = rng.permutation(visited)[:256]
        self._require_no_memory(some, self.controls.random(len(some), rng))
        self._require_separate_instances()
        return visited

    def _require_no_memory(self, physics: np.ndarray, u: np.ndarray) -> None:
        points = self.equations.points(self.rows.given(*map(torch.from_numpy, (physics, u))))
        self.equations.fmu.require_no_memory(points.numpy(), self.equations.computed)

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        outcome = super()._carry(physics, u, dt, rng)
        # A policy may reach a latch that random controls did not, and no score may rest on that.
        is_scored = self.simulator.integrator.tolerance < ROUGH_TOLERANCE
        if is_scored and self.equations.fmu.has_events:
            self._require_no_memory(outcome.physics, u)
        return outcome


class CoSimulated(FMU, Stepped):
    """Co-Simulation: the FMU takes its own steps, and l and c are read after each."""

    equations: CoSimulationEquations
    equations_class = CoSimulationEquations

    def __init__(self, config: UserTaskConfig, user: FMUSystem, wiring: Wiring) -> None:
        model, self.tick = wiring.model, _fixed_step(config, wiring.model)
        if config.noise.variance:
            raise ConfigError(
                f"task.noise cannot reach into the state of {model.name}, a Co-Simulation FMU"
            )
        if model.fixed_step and not self.tick:
            raise ConfigError(
                f"{model.name} takes only a fixed step, and does not say which. "
                "Give it as task.max_step."
            )
        super().__init__(config, user, wiring)

    def _explore(self, starts: np.ndarray, constraints: int) -> np.ndarray:
        if self.tick:
            self._steps(draw_intervals(self.config.clock, 8, np.random.default_rng(0)).ravel())
        self._require_separate_instances()
        return super()._explore(starts, constraints)

    def _steps(self, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their length and their count, in each interval."""
        if self.tick:
            return np.full(len(dt), self.tick), whole_steps(dt, self.tick)
        needed = np.ceil(dt / (self.config.max_step or np.inf) - 1e-9).astype(np.int64)
        return dt / (steps := np.maximum(needed, _STEPS)), steps

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        layout, size, (length, steps) = self.layout, self.size, self._steps(dt)
        *drawn, ticket = layout.drawn
        samples, marks, reached = self.equations.fmu.advance(
            physics[:, ticket], physics[:, drawn], u, length, steps
        )
        failed = ~(np.abs(samples).max((1, 2), initial=0) < LARGEST)
        path = np.concatenate([physics[:, None, :size], samples], 1)
        # FMI forbids reading between setting the inputs and a step, so that is the first sample.
        path[:, 0, self.equations.direct] = path[:, 1, self.equations.direct]
        path[failed] = physics[failed, None, :size]
        after = physics.copy()
        after[:, :size], after[~failed, ticket] = path[:, -1], reached[~failed]
        after[:, layout.time] = self._timeline.after(physics[:, layout.time], dt)

        shares = np.column_stack([0 * dt, marks / steps[:, None]])
        values = self.rows.held(*(it.repeat(shares.shape[1], 0) for it in (physics, u)))
        at = path.reshape(shares.size, size), (shares * dt[:, None]).ravel()
        l, c = values("l", *at).reshape(shares.shape), values("c", *at).reshape(*shares.shape, -1)
        is_even = not (self.tick or self.config.max_step)
        cost_rate = l @ simpson(_STEPS) if is_even else np.trapezoid(l, shares)
        at_end = self.rows.at("c", after)
        return Outcome(after, cost_rate, np.maximum(c.max(1), at_end), at_end, unstable=failed)


def _fixed_step(config: UserTaskConfig, model: Description) -> float | None:
    return (model.step or config.max_step) if model.fixed_step else None


def fmu_system(config: UserTaskConfig, user: FMUSystem) -> FMU:
    wiring = Wiring(user)
    return (Exchanged if wiring.model.kind == EXCHANGE else CoSimulated)(config, user, wiring)


def fmu_settings(config: UserTaskConfig, user: FMUSystem) -> dict[str, Any]:
    """With a fixed step, intervals are drawn as its multiples."""
    step = _fixed_step(config, Wiring(user).model)
    clock, usual = config.clock, UserTaskConfig().clock
    if not step or clock.kind != usual.kind or usual.low != clock.low < step:
        return {}
    bounds = {"low": max(usual.low, step), "high": max(usual.high, 3 * step)}
    return {"clock": {"kind": "irregular", "tick": step, **bounds}}
