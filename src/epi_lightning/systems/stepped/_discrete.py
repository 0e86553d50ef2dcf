"""A user's discrete-time model as a task."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import LARGEST
from epi_lightning._problem import KnownTerms, Problem, Slopes
from epi_lightning.systems.core._clocks import ROUNDING, draw_intervals, whole_steps
from epi_lightning.systems.core._noise import Drawn
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.stepped._public import DiscreteSystem
from epi_lightning.systems.stepped._task import Stepped
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._declarations import numbers
from epi_lightning.systems.user._method import Method

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._plant import Plant
    from epi_lightning.systems.ode._graph import Graph

_USUAL_STEPS = 60


def step_of(user: DiscreteSystem) -> float:
    dt = numbers(user.dt)
    if dt is None or dt.ndim or dt <= 0:
        raise ConfigError(f"{type(user).__name__}.dt must be a positive number, not {user.dt!r}")
    return float(dt)


def discrete_settings(user: DiscreteSystem) -> dict[str, Any]:
    dt = step_of(user)
    return {"clock": {"kind": "fixed", "dt": dt, "duration": _USUAL_STEPS * dt}}


class _StepEquations(Equations):
    def _method(self, name: str, signature: Signature) -> Method:
        return super()._method("step" if name == "f" else name, signature)


class Discrete(Stepped):
    """Its equations' "f" is the next state. Learners are given the step's mean rate."""

    kind = "discrete"
    public = DiscreteSystem
    user: DiscreteSystem
    tick: float

    def _read_equations(self) -> Equations:
        self.tick = step_of(self.user)
        intervals = draw_intervals(self.config.clock, 8, np.random.default_rng(0))
        if (other := np.abs(intervals / self.tick - 1) > ROUNDING).any():
            raise ConfigError(
                f"task.clock has an interval of {intervals[other][0]:g} s, and "
                f"{type(self.user).__name__}.step takes {self.tick:g} s. "
                "Set only task.clock.duration, to a multiple of that."
            )
        return _StepEquations(self.user)

    def _describe(self) -> None:
        super()._describe()
        if self.disturbed:
            self.disturbance_draws = 1, int(np.count_nonzero(self.layout.disturbance))

    def _trace_plant(self, graph: "Graph") -> "Plant":
        from epi_lightning.systems.ode._plant import TracedSteps

        return TracedSteps(graph, self.rows, self._timeline, self.tick)

    def for_training(self) -> "Discrete":
        if isinstance(graph := self.graph, str):
            return self
        return self.altered(_known=graph.known_terms(self._known, self.tick))

    def as_learned(self, whole: Problem) -> Problem:
        return replace(whole, discrete=True)

    def _find_known_terms(self, rng: np.random.Generator) -> KnownTerms:
        known = super()._find_known_terms(rng)
        if known.dynamics is None:
            return known
        exact = self._differentiable(partial(self.rows.term, "f"), *self._decisions(rng))
        return replace(known, dynamics=self._rate, slopes=self._slopes if exact else None)

    def _rate(self, state: Tensor, action: Tensor) -> Tensor:
        reached, rest = self.rows.rate(state, action).tensor_split([self.size], -1)
        return torch.cat([(reached - state[..., : self.size]) / self.tick, rest], -1)

    @torch.enable_grad()
    def _slopes(self, state: Tensor, action: Tensor) -> Slopes:
        given = [it.detach().double().requires_grad_() for it in (state, action)]
        totals = self._rate(*given)[:, : self.size].sum(0)
        rows = [
            torch.cat(torch.autograd.grad(it, given, retain_graph=True, materialize_grads=True), -1)
            for it in totals
        ]
        values = torch.stack(rows, 1).to(state)
        places = np.indices(values.shape[1:]).reshape(2, -1)
        return Slopes(places[0], places[1], values.flatten(1))

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        """Training takes one step. `check` and `verify` also hold a control for several."""
        steps, layout, size = whole_steps(dt, self.tick), self.layout, self.size
        after, cost, diverged = physics.copy(), np.zeros(len(dt)), np.zeros(len(dt), dtype=bool)
        worst = at_end = self.rows.at("c", physics)
        for taken in range(steps.max()):
            going = np.flatnonzero((steps > taken) & ~diverged)
            if not len(going):
                break
            self.signals.arrive(after, (steps > taken) & ~diverged)
            rate, x = (
                self.rows(name, torch.from_numpy(after[going]), torch.from_numpy(u[going]))
                .detach()
                .numpy()
                for name in "lf"
            )
            if layout.disturbance.any():
                noise = rng.standard_normal((len(dt), size))
                if isinstance(rng, Drawn) and not taken:
                    noise[:, layout.disturbance > 0] = rng.piece()[:, 0]
                x = x + np.sqrt(self.tick) * layout.disturbance * noise[going]
            sound = np.abs(x).max(-1) < LARGEST
            diverged[going], moved = ~sound, going[sound]
            after[moved, :size] = x[sound]
            cost[going] += rate
            if self.signals:
                after[moved, self.signals.clock] += self.tick
            if time := layout.time:
                length = np.full(len(moved), self.tick)
                after[moved, time] = self._timeline.after(after[moved, time], length)
            at_end = self.rows.at("c", after)
            worst = np.maximum(worst, at_end)
        return Outcome(after, cost / steps, worst, at_end, unstable=diverged)
