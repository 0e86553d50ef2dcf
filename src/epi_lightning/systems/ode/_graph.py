"""An ODE's methods as graphs, once they have been found to agree with the user's own code."""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import runge_kutta_step
from epi_lightning._problem import KnownTerms
from epi_lightning.systems.graph._integrator import GraphIntegrator
from epi_lightning.systems.graph._terms import Term
from epi_lightning.systems.graph._trace import Untraceable, trace
from epi_lightning.systems.integration._integrator import Integrator
from epi_lightning.systems.ode._rows import Rows

_AGREEMENT = 1e-4  # relative; a method may work in float32


class Graph:
    """Each method is a function of the known columns of a row of physics, and of u."""

    def __init__(self, rows: Rows, visited: np.ndarray) -> None:
        self._rows, self._layout = rows, rows.layout
        u = rows.controls.random(len(visited), np.random.default_rng(3))
        self._samples = visited[:, : rows.layout.known], u
        self.f, self.l, self.c = map(self.traced, "flc")
        self._row, self._u = self.f.sx_in()

    @torch.no_grad()
    def traced(self, name: str) -> ca.Function:
        """Raises `Untraceable` unless the graph is right on every visited state."""
        own = partial(self._rows, name)
        samples = [torch.from_numpy(it.copy()) for it in self._samples]
        try:
            function = trace(own, *(it[:2] for it in samples))
            wanted = own(*samples).double().numpy().reshape(len(samples[0]), -1)
        except (Untraceable, ConfigError) as refusal:
            raise Untraceable(f"in {name}, {refusal}") from None
        symbols = function.sx_in()
        found = Term(ca.vertcat(*symbols), function(*symbols))(*samples).numpy()
        usual = np.median(np.where(np.isfinite(wanted), np.abs(wanted), 0), 0)
        close = np.abs(found - wanted) <= _AGREEMENT * (usual + np.abs(wanted))
        if not (close | ~(np.isfinite(found) | np.isfinite(wanted))).all():
            raise Untraceable(f"the graph of {name} disagrees with its code on visited states")
        return function

    def integrator(self, settings: Integrator) -> GraphIntegrator:
        """It holds the rest of the row, the controls, and then a disturbance on the rates."""
        size, time = self._layout.size, self._layout.time
        row, elapsed, gust = ca.SX(self._row), ca.SX.sym("elapsed"), ca.SX.sym("gust", size)
        if time:
            row[time] += elapsed
        f, l, c = (function(row, self._u) for function in (self.f, self.l, self.c))
        x, rest = ca.vertsplit(self._row, [0, size, row.numel()])
        inputs = [x, elapsed, ca.vertcat(rest, self._u, gust)]
        return GraphIntegrator(ca.Function("terms", inputs, [f + gust, l, c]), settings)

    def known_terms(self, own: KnownTerms) -> KnownTerms:
        """In place of those of `own` that exist."""
        layout, controls = self._layout, self._rows.controls
        state, action = ca.SX.sym("state", layout.width), ca.SX.sym("action", controls.width)
        row, both = (
            ca.vertcat(state, ca.SX(layout.known - layout.width, 1)),
            ca.vertcat(state, action),
        )
        u = controls.centre + controls.half_range * action[controls.used.tolist()]
        rate = ca.vertcat(self.f(row, u), ca.SX(layout.width - layout.size, 1))
        if layout.time:
            rate[layout.time] = 1
        dynamics, cost = Term(both, rate), Term(both, self.l(row, u))
        h, of_state = ca.SX.sym("h"), ca.Function("rate", [state, action], [rate])
        stepped = runge_kutta_step(lambda x: of_state(x, action), state, h)
        known = replace(
            own,
            dynamics=own.dynamics and dynamics,
            step=own.dynamics and Term(ca.vertcat(both, h), stepped),
            slopes=own.dynamics and dynamics.slopes,
            cost=own.cost and (lambda state, action: cost(state, action)[..., 0]),
        )
        if own.constraint is None or self._rows.equations.final_names:
            return known
        c = self.c(row, state[layout.acting] if layout.held else controls.centre)
        states = ca.SX.sym("states", layout.width, c.numel())
        each = Term(ca.vec(states), ca.diag(ca.Function("c", [state], [c]).map(c.numel())(states)))
        return replace(
            known, constraint=Term(state, c), own_constraint=lambda at: each(at.flatten(-2))
        )
