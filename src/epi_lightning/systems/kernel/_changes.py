"""The twins of `Signals.arrive` and `Signals.pieces`. The samples are an input, of `changes`."""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from epi_lightning.systems.kernel._plant import Piece
from epi_lightning.systems.kernel._program import Program
from epi_lightning.systems.signals._signals import LATER, Signals


def arrive(program: Program, piece: Piece, signals: Signals, which: ca.SX | float = 1) -> None:
    row, going = piece.row, program.register()
    is_due = which * (ca.mmin(row[signals.due.tolist()]) <= row[signals.clock] * LATER)
    program.assign((going, is_due))
    with program.repeat(going):
        program.assign((piece.changes, piece.changes + going))
        program.load_at("signals", row[signals.changing.tolist()], piece.changes)
        program.assign((going, is_due))


def across_changes(
    program: Program, piece: Piece, signals: Signals, carry: Callable[[Piece], None]
) -> None:
    (left, length), clock = ca.vertsplit(program.register(2)), piece.row[signals.clock]
    due = ca.mmin(piece.row[signals.due.tolist()])
    program.assign((left, piece.length))
    with program.repeat(left):
        arrive(program, piece, signals, left > 0)
        is_cut = (left > 0) * (due * LATER < clock + left)
        program.assign((length, ca.if_else(is_cut, due - clock, left)))
        carry(replace(piece, length=length))
        program.assign((clock, clock + length), (left, (left - length) * (piece.unfinished == 0)))
