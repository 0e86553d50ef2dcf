"""The instructions of an MLP in float32, and the order in which they read its weights."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from epi_lightning.systems.kernel._vectors import FLOATS, LANES, Code, Vector, relu, silu

_UNITS = 12  # of a layer, whose sums stay in the processor's registers together
_ACTIVATIONS = {"silu": silu, "relu": relu}


def packed(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Weights [members, in, out] and biases [members, 1, out], as `write_layers` reads them."""
    parts = [
        np.concatenate([bias, weight], 1)[..., unit : unit + _UNITS].reshape(len(weight), -1)
        for weight, bias in layers
        for unit in range(0, weight.shape[-1], _UNITS)
    ]
    return np.concatenate(parts, 1, dtype=np.float32)


def write_layers(code: Code, sizes: Sequence[int], layers: Sequence[int], activation: str) -> int:
    """`layers` are the places of each one's values. It gives the number of weights."""
    offset = 0
    for index, (count, units) in enumerate(pairwise(sizes)):
        for unit in range(0, units, _UNITS):
            width = min(_UNITS, units - unit)
            for at, total in enumerate(_sums(code, layers[index], count, width, offset)):
                total.store("%slots", layers[index + 1] + unit + at)
            offset += (count + 1) * width
        if index < len(sizes) - 2:
            with code.counting("0", str(units)) as unit_at:
                at_unit = code.value(f"add i64 {unit_at}, {layers[index + 1]}")
                _ACTIVATIONS[activation](code.load("%slots", at_unit, FLOATS)).store(
                    "%slots", at_unit
                )
    return offset


def _sums(code: Code, inputs: int, count: int, width: int, offset: int) -> list[Vector]:
    """`width` units of a layer, from `count` inputs and the weights that begin at `offset`."""

    def weight(row: str, unit: int) -> Vector:
        at = code.value(f"getelementptr float, ptr {row}, i64 {unit}")
        one = code.value(
            f"insertelement {FLOATS} poison, float {code.value(f'load float, ptr {at}')}, i32 0"
        )
        spread = f"shufflevector {FLOATS} {one}, {FLOATS} poison, <{LANES} x i32> zeroinitializer"
        return Vector(code, code.value(spread), FLOATS)

    biases = code.value(f"getelementptr float, ptr %weights, i64 {offset}")
    totals, first_line = [weight(biases, unit) for unit in range(width)], len(code.lines)
    with code.counting("0", str(count)) as index:
        phis = len(code.lines)
        running = [Vector(code, code.value(""), FLOATS) for _ in totals]
        x = code.load("%slots", code.value(f"add i64 {index}, {inputs}"), FLOATS)
        row = code.value(f"getelementptr [{width} x float], ptr {biases}, i64 {index}")
        sums = [x.call("fmuladd", weight(row, width + unit), it) for unit, it in enumerate(running)]
    before, after = f"%at{first_line + 1}", f"%at{first_line + 3}"  # as `counting` names them
    for unit, (first, then) in enumerate(zip(totals, sums, strict=True)):
        code.lines[phis + unit] += f"phi {FLOATS} [{first.name}, {before}], [{then.name}, {after}]"
    return sums
