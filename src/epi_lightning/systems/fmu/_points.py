"""Instances of a Model Exchange FMU that answer at points (x, inputs, what was drawn, t)."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import START_TIME, Description
from epi_lightning.systems.fmu._library import last_words, require_alive
from epi_lightning.systems.fmu._pool import SPARE, Pool
from epi_lightning.systems.fmu._transfer import Transfer
from epi_lightning.systems.fmu._wiring import Wiring

_EVENTS = {kernels.JUMP: "an event at which its state jumps", kernels.TIME_EVENT: "time events"}


class NoODEError(ConfigError):
    """The FMU is no function of its states, inputs and time."""


def no_ode(model: Description, cause: str) -> NoODEError:
    return NoODEError(
        f"{model.name} has {cause}, which Model Exchange does not cover here. {model.remedy}"
    )


class Points(Pool):
    follows = False  # whether each instance's points are the accepted steps of a path

    def __init__(self, wiring: Wiring, first_control: np.ndarray) -> None:
        super().__init__(wiring, first_control)
        model = self.model
        self.has_events = bool(model.indicators) or not all(it.continuous for it in wiring.inputs)
        self._sides = np.zeros((len(self.table), model.indicators))
        self._last_inputs = np.zeros((len(self.table), len(self.inputs)))
        moving = len(model.states) + len(wiring.controls) + len(wiring.driven)
        self.drawn = slice(moving, -1)  # of a point
        self.failure: tuple[float, str] | None = None  # the last one's time, and the FMU's words

    def initialise(self, slot: int, drawn: np.ndarray) -> bool:
        if not super().initialise(slot, drawn):
            return False
        self._last_inputs[slot] = np.nan  # so that the first point is an event
        status = kernels.settle(self.table[slot], self.model.version, np.zeros(8, np.int32))
        require_alive(self.model, status)
        if status == kernels.TIME_EVENT:
            raise no_ode(self.model, _EVENTS[status])
        return status in (kernels.OK, kernels.JUMP)

    def states(self, slot: int) -> np.ndarray:
        states = np.full(len(self.model.states), np.nan)
        require_alive(self.model, kernels.vector(self.table[slot], kernels.REACHED, states))
        return states

    def run(
        self, points: np.ndarray, slots: np.ndarray, rates: bool, wanted: Transfer, warming: bool
    ) -> np.ndarray:
        """The states' `rates`, if asked for, then the `wanted` variables. NaN where it fails."""
        model, size, drawn = self.model, len(self.model.states), points[:, self.drawn]
        given = self.wiring.given(points[:, size : self.drawn.start], drawn, warming)
        t = given[START_TIME] + points[:, -1].clip(min=-self.wiring.warm_up)
        slopes, out = np.empty((len(t), size * rates)), np.empty((len(t), len(wanted)))
        traits = model.version, self.has_events, model.completes_steps, self.follows
        arguments = traits, (self.clocks, self._sides, self._last_inputs), t
        inputs = points[:, :size].copy(), self.inputs.route, self.inputs.rows(given, len(t))
        row = 0
        while True:
            row, status = kernels.evaluate(
                self.table, slots, row, *arguments, *inputs, wanted.route, slopes, out
            )
            if status == kernels.OK:
                return np.hstack([slopes, out[:, wanted.columns]])
            require_alive(model, status)
            if status in _EVENTS:
                self.forget()
                raise no_ode(model, _EVENTS[status])
            if status == kernels.EARLY and math.isclose(
                t[row], self.clocks[slots[row]], rel_tol=1e-14
            ):
                t[row] = self.clocks[slots[row]]
                continue
            if status != kernels.EARLY:
                self.failure = t[row], last_words()
            # Only a reset takes an instance back in time, or mends one that failed.
            if not self.initialise(slots[row], drawn[row]):
                raise self.refusal(drawn[row])
            if status != kernels.EARLY:
                slopes[row], out[row], row = np.nan, np.nan, row + 1

    def answers(
        self,
        points: np.ndarray,
        keys: Sequence[Hashable],
        owners: np.ndarray,
        question: tuple[bool, Transfer, bool],
        later_keys: Sequence[Hashable] | None = None,
    ) -> np.ndarray:
        """As `run`, with the instance of `keys[owners[i]]` for point i."""
        rates, wanted, _ = question
        values = np.full(
            (len(points), len(self.model.states) * rates + len(wanted.columns)), np.nan
        )
        firsts = np.zeros(len(keys), dtype=np.int64)
        firsts[owners] = np.arange(len(owners))
        order = np.flatnonzero(np.isfinite(points).all(-1))
        if self.model.indicators and not self.follows:
            order = order[np.argsort(points[order, -1], kind="stable")]
        for indices, slots, strangers in self.lease(keys):
            for place in strangers:
                if not self.initialise(slots[place], points[firsts[indices[place]], self.drawn]):
                    slots[place] = -1
            of_keys = np.full(len(keys), -1)
            of_keys[indices] = slots
            rows = order[of_keys[owners[order]] >= 0]
            values[rows] = self.run(points[rows], of_keys[owners[rows]], *question)
            self.keep([(later_keys or keys)[index] for index in indices], slots.clip(min=SPARE))
        return values


class Witnesses(Points):
    follows = True
