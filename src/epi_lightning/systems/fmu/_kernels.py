"""Loops over a batch that call an FMU's functions by address, so that no call passes Python.

Row i is given to the instance `table[slots[i]]`. Each loop begins at the row `first`, and returns
where it stopped and why.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epi_lightning._compiled import compiled

# A table's columns: the instance, then its functions by their names in FMI 2 and in FMI 3.
INSTANCE, SET, GET, STEP, TIME, STATES, RATES, EVENT, UPDATE, RESUME = range(10)
FUNCTIONS = (
    ("SetReal", "SetFloat64"),
    ("GetReal", "GetFloat64"),
    ("DoStep", "DoStep"),
    ("SetTime", "SetTime"),
    ("SetContinuousStates", "SetContinuousStates"),
    ("GetDerivatives", "GetContinuousStateDerivatives"),
    ("EnterEventMode", "EnterEventMode"),
    ("NewDiscreteStates", "UpdateDiscreteStates"),
    ("EnterContinuousTimeMode", "EnterContinuousTimeMode"),
)
# FMI's own statuses, and then ours.
OK, WARNING, DISCARD, ERROR, FATAL, PENDING, JUMP, TIME_EVENT = range(8)
_MOST_UPDATES = 100  # at one event


@intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
    """The status of the C function at `address`. An integer also stands for a pointer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(32), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int32(address, arguments), build


@compiled
def _transfer(
    own: np.ndarray, function: int, version: int, references: np.ndarray, values: np.ndarray
) -> int:
    count = len(references)
    if not count:
        return OK
    given = own[INSTANCE], references.ctypes.data, count, values.ctypes.data
    if version == 2:
        return _call(own[function], given)
    return _call(own[function], (given[0], given[1], count, given[3], count))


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
def evaluate(
    table: np.ndarray,
    slots: np.ndarray,
    first: int,
    version: int,
    events: bool,
    t: np.ndarray,
    x: np.ndarray,
    inputs: np.ndarray,
    u: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Model Exchange: the `wanted` variables, or the states' rates if there are none."""
    flags = np.zeros(8, np.int32)
    for row in range(first, len(slots)):
        own = table[slots[row]]
        status = _call(own[TIME], (own[INSTANCE], t[row]))
        if status <= WARNING:
            status = _call(own[STATES], (own[INSTANCE], x[row].ctypes.data, x.shape[1]))
        if status <= WARNING and events:
            status = _call(own[EVENT], (own[INSTANCE],))
        if status <= WARNING:
            status = _transfer(own, SET, version, inputs, u[row])
        if status <= WARNING and events:
            status = settle(own, version, flags)
        if status <= WARNING and len(wanted):
            status = _transfer(own, GET, version, wanted, out[row])
        elif status <= WARNING:
            status = _call(own[RATES], (own[INSTANCE], out[row].ctypes.data, x.shape[1]))
        if status > WARNING:
            return row, status
    return len(slots), OK


@compiled
def _step(own: np.ndarray, version: int, t: float, length: float, flags: np.ndarray) -> int:
    if version == 2:
        return _call(own[STEP], (own[INSTANCE], t, length, np.int32(1)))
    at = np.int64(flags.ctypes.data)
    flags[:] = 0
    status = _call(own[STEP], (own[INSTANCE], t, length, np.int32(1), at, at + 4, at + 8, at + 16))
    return max(status, DISCARD) if flags[1] or flags[2] else status  # it asks to end, or fell short


@compiled
def simulate(
    table: np.ndarray,
    slots: np.ndarray,
    first: int,
    version: int,
    clocks: np.ndarray,
    inputs: np.ndarray,
    u: np.ndarray,
    length: np.ndarray,
    marks: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int]:
    """Co-Simulation: out[i, j] is the `wanted` variables after marks[i, j] steps of length[i]."""
    flags = np.zeros(8, np.int32)
    for row in range(first, len(slots)):
        slot, taken = slots[row], 0
        own, began = table[slot], clocks[slot]
        status = _transfer(own, SET, version, inputs, u[row])
        for sample in range(marks.shape[1]):
            while status <= WARNING and taken < marks[row, sample]:
                status = _step(own, version, began + taken * length[row], length[row], flags)
                taken += 1
            if status <= WARNING:
                status = _transfer(own, GET, version, wanted, out[row, sample])
        if status > WARNING:
            return row, status
        clocks[slot] = began + taken * length[row]
    return len(slots), OK
