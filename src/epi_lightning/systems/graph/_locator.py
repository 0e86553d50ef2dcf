"""Locates a graph's events in time by interval arithmetic, which no pulse is too brief for.

Each operation on a function of time has a phase, which moves by 1 where the operation switches or
has bent too far to be stepped over. A span of time ends once any phase has moved that much.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from epi_lightning.systems.graph._tape import Tape

_RESOLUTION = 4 * np.finfo(float).eps  # of the time
ROUNDS = 3000  # for a span. An event takes about 150.

Bounds = tuple[ca.SX, ...]  # (low, high), or the one value of what is held


def _clip(x: Any, low: Any, high: Any) -> Any:
    return ca.fmin(ca.fmax(x, low), high)


def _size(x: Any) -> Any:
    return _clip(ca.log(ca.fabs(x)), -64, 64) / 3


# Each is given the operation's result, and then its operands.
_PHASES: dict[int, Callable[..., Any]] = {
    **dict.fromkeys(
        (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_ATAN2), lambda y, *_: y
    ),
    **dict.fromkeys((ca.OP_EQ, ca.OP_NE, ca.OP_FMAX, ca.OP_FMIN), lambda y, a, b: ca.sign(a - b)),
    **dict.fromkeys((ca.OP_FABS, ca.OP_NOT), lambda y, a: ca.sign(a)),
    **dict.fromkeys(
        (ca.OP_AND, ca.OP_OR, ca.OP_COPYSIGN), lambda y, a, b: ca.sign(a) + 3 * ca.sign(b)
    ),
    ca.OP_FMOD: lambda y, a, b: ca.floor((a - y) / b + 0.5),
    **dict.fromkeys((ca.OP_SIN, ca.OP_COS), lambda y, a: a),
    ca.OP_TAN: lambda y, a: a + ca.sign(ca.cos(a)) * 10,
    **dict.fromkeys((ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_ASINH), lambda y, a: 2 * y),
    **dict.fromkeys((ca.OP_EXP, ca.OP_EXPM1), lambda y, a: _clip(a, -32, 32) / 4),
    **dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW, ca.OP_HYPOT), lambda y, *_: _size(y)),
    **dict.fromkeys(
        (ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG), lambda y, *operands: _size(operands[-1])
    ),
    ca.OP_LOG1P: lambda y, a: _size(1 + a),
}
# A span in which one of these switches is refused, so to later operations each is held.
_STEPS = (ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN)
_TURNS_AT_ZERO = (ca.OP_SQ, ca.OP_COSH, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_HYPOT)
_HAS_A_POLE = (ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG)


def _candidates(op: int, bounds: Bounds) -> Bounds:
    """The values of an operand at which the operation can be least or greatest."""
    if len(bounds) == 2 and op in (ca.OP_SIN, ca.OP_COS):
        first = ca.ceil(bounds[0] / (np.pi / 2))  # a span that holds a second is refused anyway
        return *bounds, _clip(first * (np.pi / 2), *bounds)
    if len(bounds) == 2 and op in _TURNS_AT_ZERO + _HAS_A_POLE:
        return *bounds, _clip(0, *bounds)
    return bounds


def _hull(values: list[ca.SX]) -> Bounds:
    return reduce(ca.fmin, values), reduce(ca.fmax, values)


def _sweeps(function: ca.Function, span: Bounds, held: ca.SX) -> tuple[list[ca.SX], bool]:
    """How far each phase can move in `span`, and whether any needs the moving state as well."""
    slots: dict[int, Bounds] = {}  # empty where it depends on the moving state
    timed: dict[int, bool] = {}
    sweeps, mixed = [], False
    for index in range(function.n_instructions()):
        op, sources = function.instruction_id(index), function.instruction_input(index)
        if op == ca.OP_OUTPUT:
            continue
        (target,) = function.instruction_output(index)
        if op == ca.OP_CONST:
            slots[target], timed[target] = (ca.SX(function.instruction_constant(index)),), False
            continue
        if op == ca.OP_INPUT:
            which, column = sources
            slots[target] = (held[column],) if which == 1 else span if which == 0 else ()
            timed[target] = which == 0
            continue
        varies = any(timed[slot] for slot in sources)
        if op in (ca.OP_LT, ca.OP_EQ) and not all(slots[slot] for slot in sources):
            # A test for NaN or infinity is no event.
            varies &= not any(
                it.is_inf() or it.is_minus_inf() for at in sources for it in slots[at]
            )
        has_phase = op in _PHASES and (timed[sources[-1]] if op == ca.OP_DIV else varies)
        points = list(itertools.product(*(_candidates(op, slots[slot]) for slot in sources)))
        apply = ca.SX.unary if len(sources) == 1 else ca.SX.binary
        values = [apply(op, *point) for point in points]
        mixed |= has_phase and not values
        if has_phase and values:
            low, high = _hull([_PHASES[op](y, *at) for y, at in zip(values, points, strict=True)])
            sweeps.append(ca.if_else(high > low, high - low, 0))  # a NaN is no event
            if op in _STEPS:
                values, varies = [low], False
        slots[target], timed[target] = _hull(values) if len(values) > 1 else (*values,), varies
    return sweeps, mixed


class Locator:
    """`function` maps (the time into an interval, what is held through it, the moving state)."""

    def __init__(self, function: ca.Function) -> None:
        held = ca.SX.sym("held", function.numel_in(1))
        names = "going", "reached", "resume", "width", "spent", "dt", "least"
        _, reached, _, width, spent, dt, least = scalars = list(map(ca.SX.sym, names))
        end = ca.fmin(reached + width, dt)
        sweeps, self.mixed = _sweeps(function, (reached, end), held)
        self.has_events = bool(sweeps)
        sweep, tried = reduce(ca.fmax, sweeps, ca.SX(0)), end - reached
        onward = ca.vertcat((end < dt) * (spent + sweep < 1), end, end, 2 * width, spent + sweep)
        closer = ca.vertcat(1, reached, reached, tried / 2, spent)
        # A margin on each side, so that rounding puts no sample of a step beyond the event.
        found = ca.vertcat(0, reached - least, end + least, width, spent)
        after = ca.if_else(sweep < 1, onward, ca.if_else(tried > least, closer, found))
        self.round = ca.vertcat(*scalars, held), after  # its inputs, and what replaces the first

    @cached_property
    def _tape(self) -> Tape:
        return Tape(*self.round)

    @staticmethod
    def first_scalars(began: Any, start: Any, dt: Any) -> list[Any]:
        return [dt, start, start, dt, 0 * dt, dt, _RESOLUTION * (began + dt)]

    def __call__(
        self, held: np.ndarray, began: np.ndarray, start: np.ndarray, dt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the span from `start` ends and the next begins; NaN if that cannot be found."""
        rows = np.column_stack([*self.first_scalars(began, start, dt), held])
        rows[self._tape.repeat(rows, np.arange(len(dt)), ROUNDS), 1:3] = np.nan
        return rows[:, 1], rows[:, 2]
