"""An ODE's methods as graphs, once they have been found to agree with the user's own code."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import LARGEST, runge_kutta_step
from epi_lightning._problem import KnownTerms
from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.external._generators import positions
from epi_lightning.systems.graph._integrator import GraphIntegrator
from epi_lightning.systems.graph._locator import Locator
from epi_lightning.systems.graph._terms import Term, sparse_constraint
from epi_lightning.systems.graph._trace import Untraceable, trace
from epi_lightning.systems.integration._integrator import Integrator
from epi_lightning.systems.ode._rows import Rows
from epi_lightning.systems.user._time import Timeline

_AGREEMENT = 1e-4  # relative; a method may work in float32
_CHECKED_ROWS, _CHECK_EVERY = 1024, 128  # of so many intervals in training


class Graph:
    """Each method is a function of the known columns of a row of physics, and of u."""

    def __init__(self, rows: Rows, visited: np.ndarray, clock: ClockConfig) -> None:
        self._end = Timeline(clock).end
        self._rows, self._layout, controls = rows, rows.layout, rows.controls
        rng = np.random.default_rng(3)
        u = controls.random(len(visited), rng)
        # A trained policy saturates or rests, which random controls never do.
        special = controls.centre + controls.half_range * rng.integers(-1, 2, u.shape)
        self._samples = np.tile(visited[:, : rows.layout.known], (2, 1)), np.r_[u, special]
        self._checks: dict[str, tuple[Term, np.ndarray]] = {}  # each with its allowance
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._due = 1
        self.refusal = ""  # once training has found it wrong
        self.f, self.l, self.c = map(self.traced, "flc")
        self._row, self._u = self.f.sx_in()

    @torch.no_grad()
    def traced(self, name: str) -> ca.Function:
        """Raises `Untraceable` unless the graph is right on every visited state."""
        try:
            samples = self._asked(name, *self._samples)
            first = (torch.tensor(it[:2]) for it in samples)
            before = positions(generators := self._rows.equations.generators)
            function = trace(partial(self._rows, name), *first)
            if positions(generators) != before:  # which the trace would keep as constants
                raise Untraceable("it draws random numbers")
            sizes = np.abs(np.nan_to_num(self._own(name, *samples), posinf=0, neginf=0))
        except (Untraceable, ConfigError) as refusal:
            raise Untraceable(f"in {name}, {refusal}") from None
        symbols, usual = function.sx_in(), np.median(sizes, 0) + 1e-6 * sizes.max(0)
        self._checks[name] = Term(ca.vertcat(*symbols), function(*symbols)), usual
        if wrong := self._disagreement(name, *self._samples):
            raise Untraceable(wrong)
        return function

    def _asked(self, name: str, physics: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """No interval begins at the clock's end, and a table in f or l may stop before it."""
        if name not in ("f", "l") or not (time := self._layout.time):
            return physics, u
        return physics[(kept := physics[:, time] != self._end)], u[kept]

    @torch.no_grad()
    def _own(self, name: str, physics: np.ndarray, u: np.ndarray) -> np.ndarray:
        values = self._rows(name, torch.tensor(physics), torch.tensor(u))
        return values.double().numpy().reshape(len(u), -1)

    @np.errstate(all="ignore")
    def _disagreement(self, name: str, physics: np.ndarray, u: np.ndarray) -> str:
        (term, usual), (physics, u) = self._checks[name], self._asked(name, physics, u)
        if not len(u):
            return ""
        found, wanted = term.values(np.c_[physics, u]), self._own(name, physics, u)
        close = np.isclose(found, wanted, _AGREEMENT, _AGREEMENT * usual, equal_nan=True)
        if name == "f":  # any of these ends the episode
            close |= ~((np.abs(found) < LARGEST) | (np.abs(wanted) < LARGEST))
        if close.all():
            return ""
        row, column = np.argwhere(~close)[0]
        return (
            f"the graph of {name} disagrees with its code, which gives {wanted[row, column]:.6g} "
            f"and not {found[row, column]:.6g} at x = {physics[row, : self._layout.size].tolist()} "
            f"and u = {u[row].tolist()}"
        )

    def agrees(self, physics: np.ndarray, u: np.ndarray) -> bool:
        """Whether it is still trusted. Now and then it is tested on the rows that it was given."""
        if self.refusal:
            return False
        self._seen.append((physics[:, : self._layout.known], u))
        if len(self._seen) >= self._due:
            physics, u = map(np.concatenate, zip(*self._seen, strict=True))
            some = np.linspace(0, len(u) - 1, min(len(u), _CHECKED_ROWS)).astype(int)
            self.examine(physics[some], u[some])
            self._seen, self._due = [], min(2 * self._due, _CHECK_EVERY)
        return not self.refusal

    def examine(self, physics: np.ndarray, u: np.ndarray) -> None:
        """Test each method that has been traced on these rows, and keep the `refusal`."""
        found = (
            self._disagreement(name, physics[:, : self._layout.known], u) for name in self._checks
        )
        self.refusal = self.refusal or next(filter(None, found), "")

    def locator(self) -> Locator:
        """A component that moves at a steady rate is a function of time, as t is."""
        layout, elapsed = self._layout, ca.SX.sym("elapsed")
        row, x = ca.SX(self._row), ca.SX.sym("x", layout.size)
        if layout.time:
            row[layout.time] += elapsed
        changing = ca.vertcat(self._row[: layout.size], self._u, elapsed)
        for at, rate in enumerate(ca.vertsplit(self.f(row, self._u))):
            # `depends_on` follows derivatives, and so would not see a comparison.
            moves = any(ca.depends_on(it, changing) for it in ca.symvar(rate))
            row[at] = x[at] if moves or layout.disturbance[at] else row[at] + rate * elapsed
        terms = [function(row, self._u) for function in (self.f, self.l, self.c)]
        return Locator(ca.Function("terms", [elapsed, ca.vertcat(self._row, self._u), x], terms))

    def integrator(self, settings: Integrator) -> GraphIntegrator:
        """It holds the rest of the row, the controls, and then a disturbance on the rates."""
        size, time = self._layout.size, self._layout.time
        row, elapsed, gust = ca.SX(self._row), ca.SX.sym("elapsed"), ca.SX.sym("gust", size)
        if time:
            row[time] += elapsed
        f, l, c = (function(row, self._u) for function in (self.f, self.l, self.c))
        x, rest = ca.vertsplit(self._row, [0, size, row.numel()])
        inputs = [x, elapsed, ca.vertcat(rest, self._u, gust)]
        terms = ca.Function("terms", inputs, [f + gust, l, c])
        return GraphIntegrator(terms, settings, self.agrees)

    def _until_refused(self, fast: Callable, own: Callable | None) -> Callable | None:
        return own and (lambda *given: (own if self.refusal else fast)(*given))

    def known_terms(self, own: KnownTerms, tick: float | None = None) -> KnownTerms:
        """In place of those of `own` that exist. With a `tick`, f is the state after one."""
        layout, controls = self._layout, self._rows.controls
        state, action = ca.SX.sym("state", layout.width), ca.SX.sym("action", controls.width)
        row, both = (
            ca.vertcat(state, ca.SX(layout.known - layout.width, 1)),
            ca.vertcat(state, action),
        )
        u = controls.centre + controls.half_range * action[controls.used.tolist()]
        rate = (self.f(row, u) - state[: layout.size]) / tick if tick else self.f(row, u)
        rate = ca.vertcat(rate, ca.SX(layout.width - layout.size, 1))
        if layout.time:
            rate[layout.time] = 1
        dynamics, cost = Term(both, rate), Term(both, self.l(row, u))
        h, of_state = ca.SX.sym("h"), ca.Function("rate", [state, action], [rate])
        stepped = runge_kutta_step(lambda x: of_state(x, action), state, h)
        either, f = self._until_refused, own.dynamics

        def own_step(state: torch.Tensor, u: torch.Tensor, h: torch.Tensor) -> torch.Tensor:
            assert f is not None
            return runge_kutta_step(lambda x: f(x, u), state, h)

        known = replace(
            own,
            dynamics=either(dynamics, f),
            step=either(Term(ca.vertcat(both, h), stepped), f and own_step),
            slopes=either(dynamics.slopes, own.slopes or (f and (lambda *_: None))),
            cost=either(lambda state, action: cost(state, action)[..., 0], own.cost),
        )
        if own.constraint is None or self._rows.equations.final_names:
            return known
        c = self.c(row, state[layout.acting] if layout.held else controls.centre)
        sparse = sparse_constraint(state, c)
        return replace(
            known,
            constraint=either(Term(state, c), own.constraint),
            own_constraint=either(
                lambda at: sparse.function(at[..., sparse.rows, sparse.columns]), own.own_constraint
            ),
            sparse_constraint=either(lambda: sparse, lambda: None),
        )
