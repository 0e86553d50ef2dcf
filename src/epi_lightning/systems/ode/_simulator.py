"""Carries an ODE's rows of physics through an interval: by its graph, or by the user's own code."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.integration._flow import Field, Rate
from epi_lightning.systems.integration._integrator import Flow, Integrator
from epi_lightning.systems.integration._watch import Watch
from epi_lightning.systems.ode._rows import Rows
from epi_lightning.systems.user._time import Timeline

if TYPE_CHECKING:
    from epi_lightning.systems.graph._integrator import GraphIntegrator, Interval

_MOST_GUSTS = 16  # draws of a disturbance in one interval


@dataclass(frozen=True)
class Simulator:
    rows: Rows
    timeline: Timeline
    integrator: Integrator
    constraints: int  # of c
    gust_rate: float = 0.0  # how fast a disturbed component relaxes or swings
    graph: "GraphIntegrator | None" = None
    # Of each c. A model may be singular far outside its safe set, and steps would crawl there.
    hopeless: np.ndarray | float = np.inf

    def advance(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        # A held disturbance acts as white noise only if it is redrawn before the plant responds.
        parts = min(max(1, math.ceil(2 * self.gust_rate * dt.max())), _MOST_GUSTS)
        whole = self._part(physics, u, dt / parts, rng)
        for _ in range(parts - 1):
            before, whole = whole, self._part(whole.physics, u, dt / parts, rng)
            whole.cost_rate += before.cost_rate
            whole.constraint = np.maximum(whole.constraint, before.constraint)
            whole.unstable |= before.unstable
        whole.cost_rate /= parts
        if (time := self.rows.layout.time) and "t" in self.rows.equations.methods["c"].roles:
            measure = partial(self.rows.at, "c")
            whole.constraint = self.timeline.closing(whole.constraint, measure, whole.physics, time)
        return whole

    def _part(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        size, gust = self.rows.layout.size, self._gust(dt, rng)
        after, diverged = self._later(physics, dt), np.zeros(len(dt), dtype=bool)
        if self.graph:
            after[:, :size], cost_rate, worst, at_end, _, left = self.traced(physics, u, dt, gust)
            diverged[left] = (worst[left] > self.hopeless).any(-1)
            left = left[~diverged[left]]
        else:
            cost_rate, left = np.zeros(len(dt)), np.arange(len(dt))
            worst, at_end = np.zeros((2, len(dt), self.constraints))
        if len(left):
            physics, u, dt = physics[left], u[left], dt[left]
            field = self.field(physics, u, None if gust is None else gust[left])
            flow = self.integrator(field, physics[:, :size], dt)
            watch = Watch(partial(self._measure, physics, u), flow.pieces, dt, self.constraints)
            after[left, :size], diverged[left] = flow.end, flow.diverged
            cost_rate[left], at_end[left] = watch.cost_rate, self.rows.at("c", after[left])
            worst[left] = np.maximum(watch.worst, at_end[left])
        return Outcome(after, cost_rate, worst, at_end, unstable=diverged)

    def traced(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, gust: np.ndarray | None = None
    ) -> "Interval":
        assert self.graph is not None
        layout = self.rows.layout
        x, rest = physics[:, : layout.size], physics[:, layout.size : layout.known]
        return self.graph(x, np.concatenate([rest, u, 0 * x if gust is None else gust], 1), dt)

    def flow(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Flow]:
        """The physics after `dt`, and how the general integrator fared. It measures nothing."""
        size, after = self.rows.layout.size, self._later(physics, dt)
        flow = self.integrator(self.field(physics, u, self._gust(dt, rng)), physics[:, :size], dt)
        after[:, :size] = flow.end
        return after, flow

    def field(self, physics: np.ndarray, u: np.ndarray, gust: np.ndarray | None = None) -> Field:
        def field(some: np.ndarray) -> Rate:
            rate = partial(self.rows.held(physics.take(some, 0), u.take(some, 0)), "f")
            return rate if gust is None else lambda x, elapsed: rate(x, elapsed) + gust[some]

        return field

    def _measure(
        self, physics: np.ndarray, u: np.ndarray, some: np.ndarray, x: np.ndarray, t: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.rows.held(physics.take(some, 0), u.take(some, 0))
        return values("l", x, t), values("c", x, t).astype(float, copy=False)

    def _gust(self, dt: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """A disturbance is held through an interval, at a white noise's mean."""
        deviation = self.rows.layout.disturbance
        if not deviation.any():
            return None
        return deviation * rng.standard_normal((len(dt), len(deviation))) / np.sqrt(dt)[:, None]

    def _later(self, physics: np.ndarray, dt: np.ndarray) -> np.ndarray:
        after = physics.copy()
        if time := self.rows.layout.time:
            after[:, time] = self.timeline.after(physics[:, time], dt)
        return after
