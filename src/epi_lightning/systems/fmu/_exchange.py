"""A Model Exchange FMU as a function of points (x, inputs, what was drawn, t), with no memory.

Episodes share its instances, in any order. So where it may have a memory, each path is also shown
to a *witness*: an instance that is called as FMI prescribes, and that must give the same answers.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._points import Points, Witnesses, no_ode
from epi_lightning.systems.fmu._pool import SPARE
from epi_lightning.systems.fmu._transfer import Transfer
from epi_lightning.systems.integration._flow import NODES, Rate, Scales
from epi_lightning.systems.integration._integrator import Flow, Integrator

_NUDGE = 1e-6  # of a component's size
_AGREEMENT = 1e-5  # of a column's size; an FMU may solve equations by iteration
_TRIALS = 4  # of each start value
_WARM_STEPS = 64  # at least


class Exchange:
    """Most parameters are fixed at initialisation, so each set of them has an instance."""

    def __init__(self, pool: Points, witnesses: Witnesses, computed: list[Variable]) -> None:
        self._pool, self._witnesses = pool, witnesses
        self._wiring, self._model = pool.wiring, pool.model
        self._computed, self._nothing = Transfer(pool.model, computed), Transfer(pool.model, [])
        self._sizes: np.ndarray | float = 0.0  # the largest that were usual in any batch
        self.lasting = self._lasting_starts(computed)
        starts = self._wiring.starts
        self._wiring.starts = {it: starts[it] for it in self.lasting} | starts

    def _begin(self, drawn: np.ndarray) -> np.ndarray:
        """The states that the FMU initialises itself to, but for those that were drawn."""
        if not self._pool.initialise(SPARE, drawn):
            raise self._pool.refusal(drawn)
        self._pool.require_starts(SPARE, drawn)
        given = dict(zip(self._wiring.drawn, drawn, strict=True))
        own = zip(self._model.states, self._pool.states(SPARE), strict=True)
        return np.array([given.get(state, value) for state, value in own])

    def _lasting_starts(self, computed: list[Variable]) -> list[Variable]:
        """Those that the FMU calculates something from, which makes them parameters too."""
        wiring, wanted = self._wiring, Transfer(self._model, computed + self._model.calculated())
        draws = wiring.draw(_TRIALS + 1, torch.Generator().manual_seed(0))
        ends = [*wiring.controls.values(), *(wiring.starts[it] for it in wiring.driven)]
        u = np.transpose([np.resize(it, _TRIALS) for it in ends])

        def answer(trial: int, column: int | None) -> np.ndarray:
            drawn, x = draws[trial].copy(), self._begin(draws[trial])
            if column is not None:
                own = list(wiring.drawn.values())[column]
                drawn[column] = draws[trial + 1, column] if trial > 1 else own[trial]
                if not self._pool.initialise(SPARE, drawn):
                    return np.array(np.nan)
            point = np.r_[x, u[trial], drawn, 0.0][None]
            return self._pool.run(point, np.array([SPARE]), True, wanted, False)

        usual = [answer(trial, None) for trial in range(_TRIALS)]
        return [
            variable
            for column, variable in enumerate(wiring.starts, len(wiring.parameters))
            if any(
                (np.abs(answer(trial, column) - it) > 1e-7 * np.abs(it)).any()
                for trial, it in enumerate(usual)
            )
        ]

    def start(self, drawn: np.ndarray) -> np.ndarray:
        x = np.reshape([self._begin(it) for it in drawn], (len(drawn), len(self._model.states)))
        if not (period := self._wiring.warm_up):
            return x
        kept = drawn[:, : len(self._wiring.parameters) + len(self.lasting)]
        samples = drawn[:, [list(self._wiring.drawn).index(it) for it in self._wiring.driven]]
        rest = np.c_[np.tile(self._pool.first_control, (len(x), 1)), samples, kept]

        def field(some: np.ndarray) -> Rate:
            return lambda x, t: self.values(np.c_[x, rest[some], t - period], warming=True)

        integrator = Integrator(Scales.unknown(x.shape[1]), period / _WARM_STEPS, tolerance=1e-6)
        flow = integrator(field, x, np.full(len(x), period))
        self.follow(np.c_[x, rest, np.full(len(x), -period)], flow, warming=True)
        if flow.diverged.any():
            raise self._pool.refusal(drawn[flow.diverged][0], "warm up")
        return flow.end

    def _sets(self, points: np.ndarray) -> np.ndarray:
        """The bytes of what each point drew."""
        drawn = np.ascontiguousarray(points[:, self._pool.drawn])
        return drawn.view(f"V{drawn.shape[1] * 8}")[:, 0] if drawn.size else np.zeros(len(drawn))

    def values(
        self, points: np.ndarray, rates: bool = True, computed: bool = False, warming: bool = False
    ) -> np.ndarray:
        """The states' rates, or the computed variables, or both. NaN where the FMU fails."""
        sets, owners = np.unique(self._sets(points), return_inverse=True)
        question = rates, self._computed if computed else self._nothing, warming
        return self._pool.answers(points, sets.tolist(), owners, question)

    def term(self, points: Tensor, rates: bool) -> Tensor:
        """The rates or else the computed variables, with a gradient found by differences."""
        return _Differenced.apply(points.double(), partial(self._interpolated, rates))

    def _interpolated(self, rates: bool, points: np.ndarray) -> np.ndarray:
        """Linear between the levels of a whole-numbered control, so that a learner has a slope."""
        base, controls = points.copy(), slice(len(self._model.states), self._pool.drawn.start)
        base[:, controls] = self._wiring.on_levels(points[:, controls])
        result = at_base = self.values(base, rates, not rates)
        for column, control in enumerate(self._wiring.controls, controls.start):
            if control.is_whole and (beyond := (points - base)[:, column]).any():
                levels, moved = self._wiring.levels[control], base.copy()
                above = np.searchsorted(levels, points[:, column]).clip(1, len(levels) - 1)
                moved[:, column] = levels[above] + levels[above - 1] - base[:, column]
                change = self.values(moved, rates, not rates) - at_base
                result = result + change * (beyond / (moved - base)[:, column])[:, None]
        return result

    def _keys(self, points: np.ndarray) -> list[Hashable]:
        """Any witness will do that drew the same and has got as far, so no episode needs a name."""
        seen, keys = Counter[Hashable](), list[Hashable]()
        for key in zip(
            self._sets(points).tolist(), points[:, -1].astype(np.float32).tolist(), strict=True
        ):
            keys.append((key, seen[key]))
            seen[key] += 1
        return keys

    def witness(
        self, points: np.ndarray, episodes: np.ndarray, warming: bool = False
    ) -> np.ndarray:
        """Which of the points it fails at. They lie along paths, one episode after another."""
        _, firsts, owners = np.unique(episodes, return_index=True, return_inverse=True)
        lasts = np.r_[firsts[1:], len(points)] - 1
        keys, later = self._keys(points[firsts]), self._keys(points[lasts])
        seen = self._witnesses.answers(points, keys, owners, (True, self._computed, warming), later)
        shared = self.values(points, True, True, warming)
        self._sizes = np.maximum(self._sizes, np.median(np.abs(np.nan_to_num(seen)), 0))
        if (np.abs(shared - seen) > _AGREEMENT * (np.abs(seen) + self._sizes)).any():
            cause = "a memory beyond its continuous states, such as a hysteresis, latch or delay"
            raise no_ode(self._model, cause)
        return np.isnan(seen).any(-1)

    def follow(self, began: np.ndarray, flow: Flow, warming: bool = False) -> None:
        """Mark the episodes of a flow from the points `began` in which the FMU fails."""
        pieces = flow.pieces[np.lexsort([flow.pieces.start, flow.pieces.rows])]
        if len(pieces.rows) and (self._pool.has_events or self._model.completes_steps):
            kept = np.ones(pieces.nodes.shape[:2], dtype=bool)
            kept[1:, 0] = np.diff(pieces.rows) != 0  # a piece begins where the last one ended
            episodes = pieces.rows.repeat(kept.sum(1))
            points = began[episodes]
            points[:, : flow.end.shape[1]] = pieces.nodes[kept]
            points[:, -1] += (pieces.start[:, None] + pieces.length[:, None] * NODES)[kept]
            flow.diverged[episodes[self.witness(points, episodes, warming)]] = True
        failure = self._witnesses.failure or self._pool.failure
        self._witnesses.failure = self._pool.failure = None
        if failure and flow.diverged.any():
            self._pool.warn(*failure)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        values = function(at := points.detach().numpy())
        ctx.given, ctx.slopes = (function, at, values), None
        return torch.from_numpy(values.copy())

    @staticmethod
    def backward(ctx: Any, by_values: Tensor) -> tuple[Tensor, None]:
        if ctx.slopes is None:
            function, at, values = ctx.given
            size = np.abs(np.nan_to_num(at)).mean(0)
            nudges = _NUDGE * np.where(size > 0, size, 1.0)
            changes = [function(at + move) - values for move in np.diag(nudges)]
            ctx.slopes = torch.from_numpy(np.stack(changes, -1) / nudges).nan_to_num(0.0, 0.0, 0.0)
        return (by_values[..., None] * ctx.slopes).sum(1), None
