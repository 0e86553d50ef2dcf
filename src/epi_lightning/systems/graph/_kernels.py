"""Runs a graph's instructions on a batch, an instruction at a time.

The inner loops are over episodes, so they vectorise, and no graph ever needs a C compiler. Numba
compiles this file once, and keeps the result for later runs.
"""

import math

import casadi as ca
import numpy as np

from epi_lightning._compiled import compiled

LANES = 128  # episodes at a time, so that the working values stay in the cache
# Numba treats these as constants.
INPUT, OUTPUT, CONST, ADD, SUB, MUL = (
    ca.OP_INPUT,
    ca.OP_OUTPUT,
    ca.OP_CONST,
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
)
SCALE = -1  # our own: a product with a constant, which is most of a Runge-Kutta step


@compiled
def _rare(op: int, a: float, b: float) -> float:
    if op == ca.OP_SIN:
        return math.sin(a)
    if op == ca.OP_COS:
        return math.cos(a)
    if op == ca.OP_EXP:
        return math.exp(a)
    if op == ca.OP_TANH:
        return math.tanh(a)
    if op == ca.OP_POW or op == ca.OP_CONSTPOW:
        return a**b
    if op == ca.OP_LOG:
        return np.log(a)
    if op == ca.OP_TAN:
        return math.tan(a)
    if op == ca.OP_INV:
        return 1 / a
    if op == ca.OP_TWICE:
        return 2 * a
    if op == ca.OP_ASSIGN:
        return a
    if op == ca.OP_EQ:
        return a == b
    if op == ca.OP_NE:
        return a != b
    if op == ca.OP_NOT:
        return a == 0
    if op == ca.OP_AND:
        return a != 0 and b != 0
    if op == ca.OP_OR:
        return a != 0 or b != 0
    if op == ca.OP_SIGN:
        return np.sign(a)
    if op == ca.OP_COPYSIGN:
        return math.copysign(a, b)
    if op == ca.OP_FLOOR:
        return np.floor(a)
    if op == ca.OP_CEIL:
        return np.ceil(a)
    if op == ca.OP_FMOD:
        return np.fmod(a, b)
    if op == ca.OP_ATAN2:
        return math.atan2(a, b)
    if op == ca.OP_HYPOT:
        return math.hypot(a, b)
    if op == ca.OP_LOG1P:
        return math.log1p(a)
    if op == ca.OP_EXPM1:
        return math.expm1(a)
    if op == ca.OP_ERF:
        return math.erf(a)
    if op == ca.OP_ASIN:
        return math.asin(a)
    if op == ca.OP_ACOS:
        return math.acos(a)
    if op == ca.OP_ATAN:
        return math.atan(a)
    if op == ca.OP_SINH:
        return math.sinh(a)
    if op == ca.OP_COSH:
        return math.cosh(a)
    if op == ca.OP_ASINH:
        return math.asinh(a)
    if op == ca.OP_ACOSH:
        return math.acosh(a)
    if op == ca.OP_ATANH:
        return math.atanh(a)
    return np.nan  # which the comparison with the user's own code will find


@compiled
def run(
    code: np.ndarray,
    constants: np.ndarray,
    work: np.ndarray,
    given: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill `rows` of `found` from those of `given`. A line is (operation, to, from, from)."""
    for first in range(0, len(rows), LANES):
        some = rows[first : first + LANES]
        # Unsigned indices need no check for wrapping, which would stop the vectoriser.
        count = np.uint64(len(some))
        for line in range(len(code)):
            op, constant = code[line, 0], constants[line]
            o, a, b = np.uint64(code[line, 1]), np.uint64(code[line, 2]), np.uint64(code[line, 3])
            if op == ADD:
                for j in range(count):
                    work[o + j] = work[a + j] + work[b + j]
            elif op == SCALE:
                for j in range(count):
                    work[o + j] = constant * work[a + j]
            elif op == MUL:
                for j in range(count):
                    work[o + j] = work[a + j] * work[b + j]
            elif op == SUB:
                for j in range(count):
                    work[o + j] = work[a + j] - work[b + j]
            elif op == CONST:
                for j in range(count):
                    work[o + j] = constant
            elif op == INPUT:
                for j in range(count):
                    work[o + j] = given[some[j], a]
            elif op == OUTPUT:
                for j in range(count):
                    found[some[j], o] = work[a + j]
            elif op == ca.OP_DIV:
                for j in range(count):
                    work[o + j] = work[a + j] / work[b + j]
            elif op == ca.OP_FMAX:  # a NaN wins, as in torch
                for j in range(count):
                    x, y = work[a + j], work[b + j]
                    work[o + j] = x if (x > y) | (x != x) else y
            elif op == ca.OP_FMIN:
                for j in range(count):
                    x, y = work[a + j], work[b + j]
                    work[o + j] = x if (x < y) | (x != x) else y
            elif op == ca.OP_FABS:
                for j in range(count):
                    work[o + j] = abs(work[a + j])
            elif op == ca.OP_SQRT:
                for j in range(count):
                    work[o + j] = np.sqrt(work[a + j])
            elif op == ca.OP_LT:
                for j in range(count):
                    work[o + j] = work[a + j] < work[b + j]
            elif op == ca.OP_LE:
                for j in range(count):
                    work[o + j] = work[a + j] <= work[b + j]
            elif op == ca.OP_IF_ELSE_ZERO:
                for j in range(count):
                    y = work[b + j]
                    work[o + j] = y if work[a + j] != 0 else 0.0
            else:
                for j in range(count):
                    work[o + j] = _rare(op, work[a + j], work[b + j])


@compiled
def repeat(
    code: np.ndarray,
    constants: np.ndarray,
    work: np.ndarray,
    given: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    most: int,
) -> np.ndarray:
    """Feed the results back into the first columns of `given`, while a row's first is above 0.

    Returns the rows that were still going after `most` rounds.
    """
    rows, count = rows.copy(), len(rows)
    for _ in range(most):
        run(code, constants, work, given, found, rows[:count])
        going = 0
        for index in range(count):
            row = rows[index]
            for column in range(found.shape[1]):
                given[row, column] = found[row, column]
            if found[row, 0] > 0:
                rows[going] = row
                going += 1
        count = going
        if not count:
            break
    return rows[:count]
