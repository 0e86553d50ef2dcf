"""A Model Exchange FMU as functions of points (x, u, parameters, t), with no memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._library import Instance
from epi_lightning.systems.fmu._pool import SPARE, Pool, references
from epi_lightning.systems.fmu._wiring import Wiring

_NUDGE = 1e-6  # of a component's size
_AGREEMENT = 1e-5  # of a column's size; an FMU may solve equations by iteration
RATES = references([])
_EVENTS = {
    kernels.JUMP: "an event at which its state jumps",
    kernels.TIME_EVENT: "time events",
}


class Exchange:
    """Most parameters are fixed at initialisation, so each set of them has an instance."""

    def __init__(self, wiring: Wiring, pool: Pool) -> None:
        self._wiring, self._pool, self._model = wiring, pool, wiring.model
        self._inputs = references(wiring.controls)
        self.has_events = self._model.has_events or not all(it.continuous for it in wiring.controls)
        self._edges = np.cumsum([len(self._model.states), len(self._inputs)]).tolist()

    def _no_ode(self, cause: str) -> ConfigError:
        return ConfigError(
            f"{self._model.name} has {cause}, which Model Exchange does not cover here. "
            f"{self._model.remedy}"
        )

    def _initialise(self, slot: int, drawn: np.ndarray) -> Instance | None:
        if (instance := self._pool.initialise(slot, drawn)) is None:
            return None
        status = kernels.settle(self._pool.table[slot], self._model.version, np.zeros(8, np.int32))
        self._pool.require_alive(status)
        if status == kernels.TIME_EVENT:
            raise self._no_ode(_EVENTS[status])
        return instance if status in (kernels.OK, kernels.JUMP) else None

    def start(self, drawn: np.ndarray) -> np.ndarray:
        """The states that the FMU initialises itself to, but for those that were drawn."""
        x = np.empty((len(drawn), len(self._model.states)))
        for row, values in zip(x, drawn, strict=True):
            if (instance := self._initialise(SPARE, values)) is None:
                raise self._pool.refusal(values)
            row[:] = instance.states()
        states = [it.reference for it in self._model.states]
        for column, variable in enumerate(self._wiring.starts, len(self._wiring.parameters)):
            if variable.reference in states:
                x[:, states.index(variable.reference)] = drawn[:, column]
        return x

    def _run(self, points: np.ndarray, slots: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """NaN where the FMU fails. A negative slot is of an instance that did not initialise."""
        (states, controls), pool = self._edges, self._pool
        rows = np.flatnonzero((slots >= 0) & np.isfinite(points).all(-1))
        given, own = points[rows], slots[rows]
        x, u = given[:, :states].copy(), given[:, states:controls].copy()
        t, out = given[:, -1].copy(), np.empty((len(rows), len(wanted) or states))
        arguments = self._model.version, self.has_events, t, x, self._inputs, u, wanted, out
        row = 0
        while True:
            row, status = kernels.evaluate(pool.table, own, row, *arguments)
            if status == kernels.OK:
                break
            pool.require_alive(status)
            if status in _EVENTS:
                pool.forget()
                raise self._no_ode(_EVENTS[status])
            parameters = given[row, controls:-1]  # a failed instance must be reset
            if not self._initialise(own[row], parameters):
                raise pool.refusal(parameters)
            out[row], row = np.nan, row + 1
        values = np.full((len(points), out.shape[1]), np.nan)
        values[rows] = out
        return values

    def values(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Of the variables with the `wanted` references, or the `RATES`."""
        parameters, pool = np.ascontiguousarray(points[:, self._edges[1] : -1]), self._pool
        sets, which = [b""], np.zeros(len(points), dtype=np.int64)
        if parameters.shape[1]:
            whole = parameters.view(f"V{parameters.shape[1] * 8}")[:, 0]
            unique, which = np.unique(whole, return_inverse=True)
            sets = unique.tolist()
        values = np.empty((len(points), len(wanted) or self._edges[0]))
        for indices, slots, strangers in pool.lease(sets):
            for place in strangers:
                if not self._initialise(slots[place], np.frombuffer(sets[indices[place]])):
                    slots[place] = -1
            of_sets = np.full(len(sets), -2)
            of_sets[indices] = slots
            rows = np.flatnonzero(of_sets[which] > -2)
            values[rows] = self._run(points[rows], of_sets[which[rows]], wanted)
            pool.keep([sets[index] for index in indices], slots.clip(min=SPARE))
        return values

    def term(self, points: Tensor, wanted: np.ndarray) -> Tensor:
        """The same with a gradient, which is found by differences."""
        return _Differenced.apply(points.double(), self, wanted)

    def require_no_memory(self, points: np.ndarray, computed: list[Variable]) -> None:
        """An instance that other episodes have used must answer as a new one does."""
        for wanted in [RATES] + [references(computed)] * bool(computed):
            used = self.values(points, wanted)
            new = np.full(used.shape, np.nan)
            for row, point in enumerate(points):
                if self._initialise(SPARE, point[self._edges[1] : -1]):
                    new[row] = self._run(point[None], np.array([SPARE]), wanted)[0]
            size = np.abs(new) + np.median(np.abs(np.nan_to_num(new)), 0)
            if (np.abs(used - new) > _AGREEMENT * size).any():
                raise self._no_ode("a memory beyond its continuous states, such as a hysteresis")


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, exchange: Exchange, wanted: np.ndarray) -> Tensor:
        at = points.detach().numpy()
        values = exchange.values(at, wanted)
        ctx.given, ctx.slopes = (exchange, wanted, at, values), None
        return torch.from_numpy(values.copy())

    @staticmethod
    def backward(ctx: Any, by_values: Tensor) -> tuple[Tensor, None, None]:
        if ctx.slopes is None:
            exchange, wanted, at, values = ctx.given
            size = np.abs(np.nan_to_num(at)).mean(0)
            nudges = _NUDGE * np.where(size > 0, size, 1.0)
            changes = [exchange.values(at + move, wanted) - values for move in np.diag(nudges)]
            ctx.slopes = torch.from_numpy(np.stack(changes, -1) / nudges).nan_to_num(0.0, 0.0, 0.0)
        return (by_values[..., None] * ctx.slopes).sum(1), None, None
