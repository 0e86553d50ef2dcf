"""Common subexpressions. CasADi 3.8's own `cse` can put a wrong symbol where two terms cancel."""

from collections.abc import Hashable
from typing import Any

import casadi as ca


def shared(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """A function in which no operation is done twice on the same operands."""
    function = ca.Function(name, inputs, outputs)
    given = [it.nonzeros() for it in inputs]
    results: list[list[Any]] = [it.nonzeros() for it in outputs]
    made: dict[Hashable, ca.SX] = {}  # which keeps each alive, so that its `id` stays its own
    slots: dict[int, Any] = {}
    for index in range(function.n_instructions()):
        op, reads = function.instruction_id(index), function.instruction_input(index)
        writes = function.instruction_output(index)
        if op == ca.OP_OUTPUT:
            results[writes[0]][writes[1]] = slots[reads[0]]
        elif op == ca.OP_INPUT:
            slots[writes[0]] = given[reads[0]][reads[1]]
        elif op == ca.OP_CONST:
            value = function.instruction_constant(index)
            slots[writes[0]] = made.setdefault(value.hex(), ca.SX(value))
        else:
            operands = [slots[it] for it in reads]
            if (key := (op, *map(id, operands))) not in made:
                made[key] = (ca.SX.unary if len(reads) == 1 else ca.SX.binary)(op, *operands)
            slots[writes[0]] = made[key]
    pairs = zip(outputs, results, strict=True)
    return ca.Function(
        name, inputs, [ca.SX(it.sparsity(), ca.SX(ca.vertcat(*own))) for it, own in pairs]
    )
