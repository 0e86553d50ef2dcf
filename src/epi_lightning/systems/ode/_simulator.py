"""Carries an ODE's rows of physics through an interval: by its graph, or by the user's own code."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from epi_lightning.systems.core._noise import Drawn
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.integration._diffusion import (
    RESOLVED,
    Residual,
    between_ends,
    leading_residual,
    residual,
)
from epi_lightning.systems.integration._flow import Field, Rate, smooth_slopes
from epi_lightning.systems.integration._integrator import ROUGH_TOLERANCE, Flow, Integrator
from epi_lightning.systems.integration._quadrature import Quadrature
from epi_lightning.systems.ode._events import Events
from epi_lightning.systems.ode._rows import Rows
from epi_lightning.systems.user._time import Timeline

if TYPE_CHECKING:
    from epi_lightning.systems.graph._integrator import GraphIntegrator, Interval

# The share of a disturbance's variance that one part of an interval may leave to the plant's
# linearisation, and the most halvings into parts.
_SCORED, _ROUGH = (RESOLVED, 8), (0.3, 4)
_MOST_DRAWN_HALVINGS = 6  # beyond which the noise of whole episodes is too much to hold


@dataclass(frozen=True)
class Simulator:
    rows: Rows
    timeline: Timeline
    integrator: Integrator
    constraints: int  # of c
    events: Events | None = None
    halvings: int = 0  # that the disturbances need in most of the surveyed intervals
    # The same in each batch that was scored, since a policy may go where the survey did not.
    needs: set[int] = dataclasses.field(default_factory=set)
    graph: "GraphIntegrator | None" = None
    # Of each c. A model may be singular far outside its safe set, and steps would crawl there.
    hopeless: np.ndarray | float = np.inf

    @property
    def unresolved(self) -> tuple[str, ...]:
        found = self.events.unresolved if self.events else ()
        if max(self.needs, default=0) > _SCORED[1]:
            found += (
                "A disturbance drives a state that responds over 100 times within an interval, "
                "which is too fast to follow between decisions. Decide more often, or leave that "
                "state out and declare the disturbance on the slower ones that it moves.",
            )
        if not self.integrator.controlled:
            found += (
                "f draws random numbers, so its noise depends on the integrator's steps. Draw "
                "nothing there, and declare `disturbances`.",
            )
        return found

    @property
    def assumptions(self) -> tuple[str, ...]:
        said = self.events.assumptions if self.events else ()
        if self.rows.layout.disturbance.any():
            said += (
                "Within a part of an interval, a disturbance spreads as in the linearised plant, "
                "and c peaks as a Brownian bridge does.",
            )
        return said

    def advance(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        if self.rows.layout.disturbance.any():
            whole = self._disturbed(physics, u, dt, rng)
        else:
            whole = self._across_changes(physics, u, dt, None)
        if (time := self.rows.layout.time) and "t" in self.rows.equations.methods["c"].roles:
            measure = partial(self.rows.at, "c")
            whole.constraint = self.timeline.closing(whole.constraint, measure, whole.physics, time)
        return whole

    @np.errstate(all="ignore")
    def _disturbed(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        """The noise's mean is held through each part, and its residual is then added."""
        size, deviation = self.rows.layout.size, self.rows.layout.disturbance
        if isinstance(rng, Drawn):
            given, moved = rng.piece(), deviation > 0
            noise = leading_residual(self._slopes(physics, u, dt), deviation, dt, self.halvings)
        else:
            noise = self.residual(physics, u, dt)
        whole, parts = self._begun(physics), 2**noise.halvings
        in_parts = dataclasses.replace(self, integrator=self.integrator.in_parts(int(parts.min())))
        for index in range(parts.max()):
            if not len(some := np.flatnonzero((parts > index) & ~whole.unstable)):
                break
            if isinstance(rng, Drawn):
                drawn, gust = given[some, index], np.zeros((len(some), size))
            else:
                drawn = rng.standard_normal((len(dt), 2 * (size + self.constraints)))[some]
                gust, moved = np.zeros((len(some), size)), np.ones(size, dtype=bool)
            draws, bridge = np.split(
                drawn.reshape(len(some), 2, -1).swapaxes(0, 1), [-self.constraints], -1
            )
            gust[:, moved] = draws[0]
            before, h = whole.physics[some], (dt / parts)[some]
            part = in_parts._across_changes(before, u[some], h, self._gust(h, gust))
            part.physics[:, :size] += (noise.at_end[some] @ draws[1, ..., None])[..., 0]
            cost, part.constraint = between_ends(
                partial(self._measure, before, u[some]),
                np.stack([before, part.physics])[..., :size],
                h,
                noise.at_middle[some],
                noise.excursions[some],
                part.constraint - part.constraint_at_end,
                part.constraint,
                bridge,
            )
            part.cost_rate += noise.lasting[some] * cost
            _extend(whole, some, part, 1 / parts[some])
        return self._ended(whole, physics, dt)

    @property
    def disturbance_draws(self) -> tuple[int, int]:
        """As in `System`."""
        moved = int(np.count_nonzero(self.rows.layout.disturbance))
        drawn = moved and self.halvings <= _MOST_DRAWN_HALVINGS
        return (2**self.halvings, 2 * (moved + self.constraints)) if drawn else (0, 0)

    def _slopes(self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """The Jacobians of f and c."""

        def field(some: np.ndarray) -> Rate:
            values = self.rows.held(physics.take(some, 0), u.take(some, 0))
            return lambda x, t: np.c_[values("f", x, t), values("c", x, t)]

        layout, scales = self.rows.layout, self.integrator.scales
        x, some = physics[:, : layout.size], np.arange(len(dt))
        # The slopes in time are not needed, and a table may end with the episode.
        return smooth_slopes(field, some, x, 0 * dt, 0 * dt, scales)[..., :-1]

    @np.errstate(all="ignore")
    def residual(self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray) -> Residual:
        """What a held disturbance leaves out of these intervals."""
        slopes, layout = self._slopes(physics, u, dt), self.rows.layout
        if self.integrator.tolerance >= ROUGH_TOLERANCE:
            return residual(slopes, layout.disturbance, dt, _ROUGH[0], 0, _ROUGH[1])
        share, most = _SCORED
        most = most if self.halvings <= most else _ROUGH[1]  # no effort would resolve it
        found = residual(slopes, layout.disturbance, dt, share, min(self.halvings, most), most)
        self.needs.add(int(np.quantile(found.needed, 0.9, method="lower")))
        return found

    def _across_changes(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, gust: np.ndarray | None
    ) -> Outcome:
        if not (signals := self.rows.layout.signals):
            return self._across_events(physics, u, dt, gust)
        whole = self._begun(physics)
        for length in signals.pieces(whole.physics, dt):
            if len(some := np.flatnonzero((length > 0) & ~np.asarray(whole.unstable))):
                held = None if gust is None else gust[some]
                part = self._across_events(whole.physics[some], u[some], length[some], held)
                _extend(whole, some, part, (length / dt)[some])
        return self._ended(whole, physics, dt)

    def _across_events(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, gust: np.ndarray | None
    ) -> Outcome:
        if not (self.events and (cut := self.events.spans(physics, u, dt))):
            return self._part(physics, u, dt, gust)
        whole, time = self._begun(physics), self.rows.layout.time
        spans, whole.unstable = cut
        for span in spans:
            some, start, length = (it[~whole.unstable[span[0]]] for it in span)
            if len(some):
                if time:
                    whole.physics[some, time] = physics[some, time] + start
                held = None if gust is None else gust[some]
                part = self._part(whole.physics[some], u[some], length, held)
                _extend(whole, some, part, length / dt[some])
        return self._ended(whole, physics, dt)

    def _begun(self, physics: np.ndarray) -> Outcome:
        count, worst = len(physics), np.full((len(physics), self.constraints), -np.inf)
        return Outcome(
            physics.copy(), np.zeros(count), worst, worst, unstable=np.zeros(count, bool)
        )

    def _ended(self, whole: Outcome, physics: np.ndarray, dt: np.ndarray) -> Outcome:
        if time := self.rows.layout.time:
            whole.physics[:, time] = self.timeline.after(physics[:, time], dt)
        whole.constraint_at_end = self.rows.at("c", whole.physics)
        whole.constraint = np.maximum(whole.constraint, whole.constraint_at_end)
        return whole

    def _part(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, gust: np.ndarray | None
    ) -> Outcome:
        size = self.rows.layout.size
        after, diverged = self._later(physics, dt), np.zeros(len(dt), dtype=bool)
        if self.graph and self.graph.agrees(physics, u):
            after[:, :size], cost_rate, worst, at_end, _, left = self.traced(physics, u, dt, gust)
            diverged[left] = (worst[left] > self.hopeless).any(-1)
            left = left[~diverged[left]]
        else:
            cost_rate, left = np.zeros(len(dt)), np.arange(len(dt))
            worst, at_end = np.zeros((2, len(dt), self.constraints))
        if len(left):
            physics, u, dt = physics[left], u[left], dt[left]
            flow = self._integrate(physics, u, dt, None if gust is None else gust[left])
            along = Quadrature(
                partial(self._measure, physics, u), flow.pieces, dt, self.constraints
            )
            after[left, :size], diverged[left] = flow.end, flow.diverged
            cost_rate[left], at_end[left] = along.cost_rate, self.rows.at("c", after[left])
            worst[left] = np.maximum(along.worst, at_end[left])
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
        is_disturbed = self.rows.layout.disturbance.any()
        gust = self._gust(dt, rng.standard_normal((len(dt), size))) if is_disturbed else None
        flow = self._integrate(physics, u, dt, gust)
        after[:, :size] = flow.end
        self.rows.layout.signals.wait(after, dt)
        return after, flow

    def _integrate(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, gust: np.ndarray | None
    ) -> Flow:
        rows = self.rows
        flow = self.integrator(self.field(physics, u, gust), physics[:, : rows.layout.size], dt)
        rows.equations.accept(flow, lambda: rows.given(*map(torch.from_numpy, (physics, u))))
        return flow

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

    def _gust(self, dt: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """White noise's mean over `dt`."""
        return self.rows.layout.disturbance * draws / np.sqrt(dt)[:, None]

    def _later(self, physics: np.ndarray, dt: np.ndarray) -> np.ndarray:
        after = physics.copy()
        if time := self.rows.layout.time:
            after[:, time] = self.timeline.after(physics[:, time], dt)
        return after


def _extend(whole: Outcome, some: np.ndarray, part: Outcome, share: np.ndarray) -> None:
    """Add a `part` of the episodes `some`, which is this `share` of their intervals."""
    whole.physics[some] = part.physics
    whole.cost_rate[some] += share * part.cost_rate
    whole.constraint[some] = np.maximum(whole.constraint[some], part.constraint)
    np.asarray(whole.unstable)[some] |= part.unstable
