"""An ODE's rules as graphs, for the compiled closed loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from epi_lightning.systems.graph._trace import Untraceable
from epi_lightning.systems.integration._integrator import TOLERANCE
from epi_lightning.systems.integration._scan import Scan
from epi_lightning.systems.kernel._changes import across_changes, arrive
from epi_lightning.systems.kernel._diffusion import disturbed
from epi_lightning.systems.kernel._events import across_events
from epi_lightning.systems.kernel._plant import Piece, Plant, integrate, require_small
from epi_lightning.systems.kernel._program import Program
from epi_lightning.systems.ode._events import MOST_SPANS_MET
from epi_lightning.systems.ode._graph import Graph
from epi_lightning.systems.ode._rows import Rows
from epi_lightning.systems.ode._simulator import Simulator
from epi_lightning.systems.user._time import Timeline

_OTHERS = "observe", "terminated", "succeeded", "final_cost", "final_constraint"


class _Traced(Plant):
    """Raises `Untraceable` unless every method of the user's has a graph."""

    def __init__(self, graph: Graph, rows: Rows, timeline: Timeline) -> None:
        super().__init__()
        self._graph, self._timeline = graph, timeline
        self._layout, self._controls = rows.layout, rows.controls
        self._c_reads_time = "t" in rows.equations.methods["c"].roles
        self._methods: dict[str, Callable[..., ca.SX]] = {"c": graph.c}
        self._methods |= {name: graph.traced(name) for name in _OTHERS if name in rows.equations}

    def disagreement(self, physics: np.ndarray, action: np.ndarray) -> str:
        self._graph.examine(physics, self._controls.of(action))
        return self._graph.refusal

    def _at(self, method: str, row: ca.SX, otherwise: ca.SX | float = 0) -> ca.SX:
        if method not in self._methods:
            return ca.SX(otherwise)
        layout = self._layout
        u = row[layout.acting] if layout.held else self._controls.centre
        return self._methods[method](row[: layout.known], u)

    def _u(self, action: ca.SX) -> ca.SX:
        controls = self._controls
        u = controls.centre + controls.half_range * action[controls.used.tolist()]
        for control, level, slack in controls.each_level():
            u[control] = ca.if_else(ca.fabs(u[control] - level) < slack, level, u[control])
        return u

    def _terms(self, piece: Piece, row: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        given = row[: self._layout.known], self._u(piece.action)
        return self._graph.f(*given), self._graph.l(*given), self._graph.c(*given)

    def _time(self, piece: Piece) -> ca.SX:
        return piece.row[self._layout.time] if self._layout.time else ca.SX(0, 1)

    def observe(self, row: ca.SX) -> ca.SX:
        layout, measured = self._layout, ca.SX(row)
        for index, column in enumerate(layout.noisy.tolist()):
            measured[column] += row[layout.known + index]
        if "observe" in self._methods:
            seen = self._at("observe", measured)
        else:
            seen = ca.vertcat(measured[: layout.width], 0)[layout.views.ravel().tolist()]
        return seen - layout.seen_origin.ravel()

    def constraint(self, row: ca.SX) -> ca.SX:
        return self._at("c", row)

    def receive(self, row: ca.SX, action: ca.SX) -> ca.SX:
        layout, after = self._layout, ca.SX(row)
        if layout.previous.start < layout.width:
            after[layout.previous] = row[layout.acting]
        if layout.held:
            after[layout.acting] = self._u(action)
        return after

    def arrive(self, row: ca.SX, worst: ca.SX, time: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
        layout, row = self._layout, ca.SX(row)
        for index, deviation in enumerate(layout.sensor_noise):
            row[layout.known + index] = deviation * noise[index]
        if layout.time:
            row[layout.time] = time
        if layout.time and self._c_reads_time:  # as in `Timeline.closing`
            late = ca.SX(row)
            late[layout.time] *= 1 + 4 * np.finfo(float).eps
            closing = ca.fmax(worst, self.constraint(late))
            worst = ca.if_else(time == self._timeline.end, closing, worst)
        return row, worst

    def take_signals(self, program: Program, piece: Piece) -> None:
        if self._layout.signals:
            arrive(program, piece, self._layout.signals)

    def decision_times(self, physics: np.ndarray, intervals: np.ndarray) -> np.ndarray | None:
        if not self._layout.time:
            return None
        times = [physics[:, self._layout.time]]
        for dt in intervals:
            times.append(self._timeline.after(times[-1], dt))
        return np.array(times[1:])

    def ends(self, row: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self._at("terminated", row) > 0, self._at("succeeded", row) > 0

    def final_cost(self, row: ca.SX) -> ca.SX:
        return self._at("final_cost", row)

    def final_constraint(self, row: ca.SX) -> ca.SX:
        return self._at("final_constraint", row, ca.SX(0, 1))


class TracedODE(_Traced):
    def __init__(self, graph: Graph, simulator: Simulator, mean_dt: float) -> None:
        super().__init__(graph, simulator.rows, simulator.timeline)
        finder, self._parts = (
            simulator.events and simulator.events.finder,
            simulator.disturbance_draws[0],
        )
        if isinstance(finder, Scan) or (self._layout.disturbance.any() and not self._parts):
            raise Untraceable("its events or its disturbances need the general simulator")
        self._locator, usual = finder, simulator.integrator
        longest = (
            min(usual.max_step / 2, mean_dt / usual.least_steps)
            if usual.least_steps
            else usual.max_step
        )
        settings = replace(usual, tolerance=min(usual.tolerance, TOLERANCE), max_step=longest)
        self._integrator = graph.integrator(settings)
        require_small(self._integrator)

    def advance(self, program: Program, piece: Piece) -> None:
        deviation, carry = self._layout.disturbance, partial(self._across_changes, program)
        if self._parts:
            disturbed(program, piece, partial(self._terms, piece), deviation, self._parts, carry)
        else:
            carry(piece, ca.SX.zeros(len(deviation)))

    def _across_changes(self, program: Program, piece: Piece, gust: ca.SX) -> None:
        carry = partial(self._across_events, program, gust=gust)
        if self._layout.signals:
            across_changes(program, piece, self._layout.signals, carry)
        else:
            carry(piece)

    def _across_events(self, program: Program, piece: Piece, gust: ca.SX) -> None:
        layout, u, time = self._layout, self._u(piece.action), self._time(piece)
        rest = piece.row[list(range(layout.size, layout.known)), 0]
        carry = partial(integrate, program, self._integrator, held=ca.vertcat(rest, u, gust))
        if self._locator:
            held = ca.vertcat(piece.row[: layout.known], u)
            across_events(program, piece, self._locator, held, time, MOST_SPANS_MET, carry)
        else:
            carry(piece)
            program.assign((time, ca.sum1(time) + piece.length))


class TracedSteps(_Traced):
    """A discrete-time model. An interval of several steps is left to Python."""

    def __init__(self, graph: Graph, rows: Rows, timeline: Timeline, tick: float) -> None:
        super().__init__(graph, rows, timeline)
        self._tick, self._c_reads_time = tick, False

    def advance(self, program: Program, piece: Piece) -> None:
        x, l, c = self._terms(piece, piece.row)
        if len(moved := np.flatnonzero(deviation := self._layout.disturbance)):
            x = ca.densify(x)
            x[moved.tolist()] += np.sqrt(self._tick) * deviation[moved] * piece.draw()
        clock = piece.row[[self._layout.signals.clock] * bool(self._layout.signals), 0]
        program.assign(
            (piece.row[: x.numel()], x),
            (clock, clock + self._tick),
            (piece.cost, piece.cost + l * piece.length),
            (piece.worst, ca.fmax(piece.worst, c)),
            (piece.unfinished, piece.unfinished + (piece.length > 1.5 * self._tick)),
            when=piece.length,
        )
