"""A CasADi graph as a list of instructions that runs on a whole batch."""

import casadi as ca
import numpy as np

from epi_lightning.systems.graph._kernels import (
    CONST,
    INPUT,
    LANES,
    MUL,
    OUTPUT,
    SCALE,
    repeat,
    run,
)
from epi_lightning.systems.graph._sharing import shared

_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}


def _instructions(function: ca.Function) -> tuple[np.ndarray, np.ndarray]:
    """Each of CasADi's slots has two places, used in turn: a loop that writes where it reads
    would not be vectorised."""
    places = [2 * slot for slot in range(function.sz_w() + 1)]
    held: dict[int, tuple[float, int]] = {}  # the slots that hold a constant, and its line
    lines, constants, needed = [], [], list[bool]()
    for index in range(function.n_instructions()):
        op, constant = function.instruction_id(index), 0.0
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if op == CONST:
            constant, sources = function.instruction_constant(index), []
        elif op == INPUT:
            column, sources = sources[1], []
        elif op in _FACTORS:
            op, constant = SCALE, _FACTORS[op]
        elif op == ca.OP_SQ:
            op = MUL
        elif op == MUL and (fixed := [slot for slot in sources if slot in held]):
            op, constant = SCALE, held[fixed[0]][0]
            sources.remove(fixed[0])
        for slot in held.keys() & sources:
            needed[held[slot][1]] = True
        reads = [LANES * places[slot] for slot in sources] or [column if op == INPUT else 0]
        if op == OUTPUT:
            to = targets[1]
        else:
            places[slot := targets[0]] ^= 1
            to = LANES * places[slot]
            held.pop(slot, None)
            if op == CONST:
                held[slot] = constant, index
        lines.append((op, to, reads[0], reads[-1]))
        constants.append(constant)
        needed.append(op != CONST)
    return np.array(lines, dtype=np.int64).reshape(-1, 4)[needed], np.array(constants)[needed]


class Tape:
    """Maps rows of the symbols `inputs` to rows of `outputs`. Both are columns."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        function = shared("tape", [inputs], [ca.densify(outputs)])
        self._width = outputs.numel()
        self._program = (*_instructions(function), np.zeros(2 * LANES * (function.sz_w() + 1)))

    def __call__(self, given: np.ndarray) -> np.ndarray:
        found = np.empty((len(given), self._width))
        run(*self._program, np.ascontiguousarray(given, float), found, np.arange(len(given)))
        return found

    def repeat(self, given: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
        """Iterate `rows` of `given` in place, while the first output is above 0.

        The outputs replace the first inputs. Returns the rows that `most` rounds did not finish.
        """
        return repeat(*self._program, given, np.empty((len(given), self._width)), rows, most)
