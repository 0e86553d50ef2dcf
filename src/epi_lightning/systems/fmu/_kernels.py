"""Loops over a batch that call an FMU's functions by address, so that no call passes Python.

Row i is given to the instance `table[slots[i]]`. Each loop begins at the row `first`, and returns
where it stopped and why. A `route` is that of a `Transfer`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epi_lightning._compiled import compiled

# A table's columns: the instance, these functions by their names in FMI 2 and in FMI 3, and then
# the getter and the setter of each type.
INSTANCE, STEP, TIME, STATES, REACHED, RATES, INDICATORS, COMPLETE, EVENT, UPDATE, RESUME = range(
    11
)
FUNCTIONS = (
    ("DoStep", "DoStep"),
    ("SetTime", "SetTime"),
    ("SetContinuousStates", "SetContinuousStates"),
    ("GetContinuousStates", "GetContinuousStates"),
    ("GetDerivatives", "GetContinuousStateDerivatives"),
    ("GetEventIndicators", "GetEventIndicators"),
    ("CompletedIntegratorStep", "CompletedIntegratorStep"),
    ("EnterEventMode", "EnterEventMode"),
    ("NewDiscreteStates", "UpdateDiscreteStates"),
    ("EnterContinuousTimeMode", "EnterContinuousTimeMode"),
)
GET, SET = len(FUNCTIONS) + 1, len(FUNCTIONS) + 2
FLOAT, SIGNED, UNSIGNED = map(ord, "fiu")  # NumPy's kinds
# FMI's own statuses, and then ours.
OK, WARNING, DISCARD, ERROR, FATAL, PENDING, JUMP, TIME_EVENT, EARLY, SHORT = range(10)
_MOST_UPDATES = 100  # at one event
_HALVINGS = 24  # of the time in which a switch lies
_LAG = 1e-3  # of a step


@intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
    """The status of the C function at `address`. An integer also stands for a pointer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(32), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int32(address, arguments), build


@compiled
def _convert(way: int, form: int, size: int, values: np.ndarray, raw: np.ndarray) -> None:
    """Between floats and the bytes of another type, which are little-endian."""
    for at in range(len(values)):
        if form == FLOAT and way == SET:
            raw.view(np.float32)[at] = values[at]
        elif form == FLOAT:
            values[at] = raw.view(np.float32)[at]
        elif way == SET:
            for byte in range(size):
                raw[size * at + byte] = np.int64(np.rint(values[at])) >> 8 * byte & 255
        else:
            top = np.int64(raw[size * at + size - 1])
            values[at] = top - 256 * (form == SIGNED and top > 127)
            for byte in range(size - 2, -1, -1):
                values[at] = 256 * values[at] + raw[size * at + byte]


@compiled
def transfer(own: np.ndarray, way: int, version: int, route: Any, values: np.ndarray) -> int:
    """`way` is `GET` or `SET`."""
    groups, numbers, raw = route
    first = at = 0
    for group in range(len(groups)):
        kind, form, size, count, width = groups[group]
        is_double = form == FLOAT and size == 8
        if way == SET and not is_double:
            _convert(way, form, size, values[at : at + width], raw)
        where = np.int64(values.ctypes.data) + 8 * at if is_double else np.int64(raw.ctypes.data)
        given = own[INSTANCE], np.int64(numbers.ctypes.data) + 4 * first, count, where
        if version == 2:
            status = _call(own[way + 2 * kind], given)
        else:
            status = _call(own[way + 2 * kind], (given[0], given[1], count, where, width))
        if status > WARNING:
            return status
        if way == GET and not is_double:
            _convert(way, form, size, values[at : at + width], raw)
        first, at = first + count, at + width
    return OK


@compiled
def vector(own: np.ndarray, function: int, values: np.ndarray) -> int:
    if not len(values):
        return OK
    return _call(own[function], (own[INSTANCE], values.ctypes.data, len(values)))


@compiled
def settle(own: np.ndarray, version: int, flags: np.ndarray) -> int:
    """From Event Mode to Continuous-Time Mode. `flags` is fmi2EventInfo, as 8 of int32.

    FMI 3 writes a byte to the same places.
    """
    at, jumped = np.int64(flags.ctypes.data), False
    for _ in range(_MOST_UPDATES):
        flags[:] = 0
        if version == 2:
            status = _call(own[UPDATE], (own[INSTANCE], at))
        else:
            status = _call(
                own[UPDATE], (own[INSTANCE], at, at + 4, at + 8, at + 12, at + 16, at + 24)
            )
        if status > WARNING or flags[1]:
            return max(status, ERROR)
        jumped |= flags[3] != 0
        if not flags[0]:
            status = _call(own[RESUME], (own[INSTANCE],))
            if status > WARNING:
                return max(status, ERROR)
            return TIME_EVENT if flags[4] else JUMP if jumped else OK
    return ERROR


@compiled
def _crossed(own: np.ndarray, t: float, known: np.ndarray, found: np.ndarray) -> tuple[int, bool]:
    """Set the time. Whether any event indicator is then on another side of 0 than is `known`."""
    status = _call(own[TIME], (own[INSTANCE], t))
    if status <= WARNING:
        status = vector(own, INDICATORS, found)
    for at in range(len(found)):
        if (found[at] > 0) != (known[at] > 0):
            return status, True
    return status, False


@compiled
def _event(
    own: np.ndarray, version: int, t: float, point: Any, sides: np.ndarray, flags: np.ndarray
) -> int:
    """It leaves the indicators in `sides`."""
    x, inputs, u = point
    status = _call(own[TIME], (own[INSTANCE], t))
    if status <= WARNING:
        status = _call(own[EVENT], (own[INSTANCE],))
    if status <= WARNING:
        status = transfer(own, SET, version, inputs, u)
    if status <= WARNING:
        status = settle(own, version, flags)
    if status == JUMP:  # which OpenModelica says at every switch
        reached = np.empty_like(x)
        status = vector(own, REACHED, reached)
        if status <= WARNING and (reached != x).any():
            return JUMP
    return vector(own, INDICATORS, sides) if status <= WARNING else status


@compiled
def _switch_time(own: np.ndarray, low: float, high: float, there: np.ndarray) -> tuple[int, float]:
    """From when the indicators are on the sides that they are on `there`, at the time `high`."""
    found = np.zeros_like(there)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        status, differs = _crossed(own, middle, there, found)
        if status > WARNING:
            return status, high
        low, high = (middle, high) if differs else (low, middle)
    return OK, high


@compiled
def evaluate(
    table: np.ndarray,
    slots: np.ndarray,
    first: int,
    traits: tuple[int, bool, bool, bool],
    memory: tuple[np.ndarray, np.ndarray, np.ndarray],
    t: np.ndarray,
    x: np.ndarray,
    inputs: Any,
    u: np.ndarray,
    wanted: Any,
    rates: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Model Exchange: the states' `rates`, unless that has no columns, and the `wanted` variables.

    An instance's `memory` is the earliest time that FMI lets it be set to, and its indicators and
    inputs at its last event. One that `follows` a path takes each row as an accepted step. Any
    other has its events as early as gives the same mode, so that it can still go back in time.
    """
    version, has_events, completes, follows = traits
    earliest, sides, held = memory
    flags, found = np.zeros(8, np.int32), np.zeros(sides.shape[1])
    for row in range(first, len(slots)):
        slot, now, due = slots[row], t[row], False
        if now < earliest[slot]:
            return row, EARLY
        own = table[slot]
        status = _call(own[TIME], (own[INSTANCE], now))
        if status <= WARNING:
            status = vector(own, STATES, x[row])
        if status <= WARNING and not has_events:
            status = transfer(own, SET, version, inputs, u[row])
        if status <= WARNING and follows and completes and now > earliest[slot]:
            at, flags[:] = np.int64(flags.ctypes.data), 0
            status = _call(own[COMPLETE], (own[INSTANCE], np.int32(1), at, at + 4))
            status, due = max(status, ERROR) if flags[1] else status, flags[0] != 0
        if follows:
            earliest[slot] = now
        if status <= WARNING and has_events:
            for column in range(u.shape[1]):
                due |= held[slot, column] != u[row, column]
                held[slot, column] = u[row, column]
            if not due:
                status, due = _crossed(own, now, sides[slot], found)
        for attempt in range(3):  # at the earliest time, at a switch in time, and now
            if status <= WARNING and due and attempt == 1:
                status, earliest[slot] = _switch_time(own, earliest[slot], now, found)
            if status > WARNING or not due:
                break
            when = earliest[slot] = now if attempt == 2 else earliest[slot]
            status = _event(own, version, when, (x[row], inputs, u[row]), sides[slot], flags)
            due = status <= WARNING and when < now
            if due:
                status, due = _crossed(own, now, sides[slot], found)
        if status <= WARNING:
            status = vector(own, RATES, rates[row])
        if status <= WARNING and out.shape[1]:
            status = transfer(own, GET, version, wanted, out[row])
        if status > WARNING:
            return row, status
    return len(slots), OK


@compiled
def _step(own: np.ndarray, version: int, t: float, length: float, flags: np.ndarray) -> int:
    if version == 2:
        return _call(own[STEP], (own[INSTANCE], t, length, np.int32(1)))
    at, flags[:] = np.int64(flags.ctypes.data), 0
    reached = flags.view(np.float64)
    reached[2] = t + length
    status = _call(own[STEP], (own[INSTANCE], t, length, np.int32(1), at, at + 4, at + 8, at + 16))
    if status > WARNING or flags[1] or flags[2]:  # it asks to end, or returns early
        return max(status, DISCARD)
    return SHORT if abs(reached[2] - t - length) > _LAG * length + 1e-12 * abs(t) else OK


@compiled
def simulate(
    table: np.ndarray,
    slots: np.ndarray,
    first: int,
    version: int,
    clocks: np.ndarray,
    inputs: Any,
    moves: np.ndarray,
    wanted: Any,
    out: np.ndarray,
) -> tuple[int, int]:
    """Co-Simulation. A move is the inputs, a step's length and a count of steps.

    out[i, j] is the `wanted` variables after j + 1 steps, or after the last, as far as it has room.
    """
    flags = np.zeros(8, np.int32)
    for row in range(first, len(slots)):
        slot, length, count = slots[row], moves[row, -2], int(moves[row, -1])
        own, began = table[slot], clocks[slot]
        status = transfer(own, SET, version, inputs, moves[row]) if count else OK
        for taken in range(max(count, out.shape[1])):
            if status <= WARNING and taken < count:
                clocks[slot] = began + taken * length
                status = _step(own, version, clocks[slot], length, flags)
            if status <= WARNING and taken < out.shape[1]:
                status = transfer(own, GET, version, wanted, out[row, taken])
            if status > WARNING:
                return row, status
        clocks[slot] = began + count * length
    return len(slots), OK
