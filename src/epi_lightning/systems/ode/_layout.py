"""The columns of an ODE's row of physics, and which of them each agent sees.

A row is the state, then drawn values that are no part of the state, the signals' cursor, and the
sensors' present errors. The state is x, the episode's parameters, the signals, the time if anything
depends on it, the acting controls if c or a later `u_prev` reads them, and those that acted before.
"""

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.user._declarations import deviations, picks, seen_by_each


class Layout:
    def __init__(self, equations: Equations) -> None:
        controls = equations.controls
        self.size = size = equations.size
        own = equations.names("state_names", size) or [f"x[{i}]" for i in range(size)]
        names = [*own, *equations.shown]
        self.signals = signals = equations.signals
        if twice := [it for it in signals.names if [*names, "t"].count(it) > 1]:
            raise ConfigError(f"{equations.label('signals')}: something else is named '{twice[0]}'")
        views = _read_views(equations, len(controls.sizes), names)
        timed = equations.timed or equations.has_an_end or any(len(names) in it for it in views)
        self.time = len(names) if timed else None
        parameters, visible = range(size, len(names)), len(names) + timed

        looks_back = equations.takes("u_prev")
        holds = looks_back or "u" in equations.methods["c"].roles
        held = list(controls.names or (f"u[{i}]" for i in range(controls.count))) * holds
        held += [f"previous {name}" for name in held] * looks_back
        self.names, self.width = (*names, *["t"] * timed, *held), visible + len(held)
        self.held = len(held)
        self.acting = slice(visible, visible + controls.count * holds)
        self.previous = slice(self.acting.stop, self.width)
        signals.place(len(names) - len(signals.names), self.width + len(equations.unshown))
        self.known = signals.cursor.stop  # the columns that the equations are given
        self.drawn = [*parameters, *range(self.width, signals.cursor.start)]

        hidden = [size + column for column in equations.parameters.hidden]
        seen = [column for column in range(visible) if column not in hidden]
        views = views or [seen] * len(controls.sizes)
        self.view_sizes = tuple(map(len, views))
        # The column after the state holds the zero that pads a short view.
        self.views = np.array(
            [it + [self.width] * (max(self.view_sizes) - len(it)) for it in views]
        )

        self.disturbance, noise = (
            deviations(equations.label(member), equations.declared(member), among)
            for member, among in (("disturbances", own), ("sensor_noise", names))
        )
        self.seen_origin = np.zeros(())  # of the observations, once the survey has measured it
        self.noisy = np.flatnonzero(noise)
        self.sensor_noise = noise[self.noisy]

    def receiving(self, physics: np.ndarray, u: np.ndarray, which: np.ndarray) -> np.ndarray:
        """`physics`, changed in place where a mask says that a new u has arrived."""
        if self.previous.start < self.width:
            physics[which, self.previous] = physics[which, self.acting]
        if self.held:
            physics[which, self.acting] = u[which]
        return physics


def _read_views(equations: Equations, agents: int, names: list[str]) -> list[list]:
    if (sees := equations.declared("sees")) is None:
        return []
    label = equations.label("sees")
    if "observe" in equations:
        raise ConfigError(f"{label} and observe both say what agents see: keep one")
    views = equations.signals.seen(seen_by_each(label, sees, agents))
    return [picks(label, it, [*names, "t"]) for it in views]
