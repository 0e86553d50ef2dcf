"""The twin of `Events`: an interval is cut into spans, which no step may cross."""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from epi_lightning.systems.graph._locator import ROUNDS, Locator
from epi_lightning.systems.kernel._plant import Piece
from epi_lightning.systems.kernel._program import Program


def across_events(
    program: Program,
    piece: Piece,
    locator: Locator,
    held: ca.SX,
    time: ca.SX,
    most: int,
    carry: Callable[[Piece], None],
) -> None:
    """`carry` each of at `most` so many spans. `time` is the row's register of it, if any."""
    inputs, outputs = locator.round
    start, length, began, going, spans, rounds = ca.vertsplit(program.register(6))
    search, kept = program.register(inputs.numel() - held.numel()), program.register(held.numel())
    program.assign(
        (start, 0), (began, ca.sum1(time)), (going, piece.length), (spans, most), (kept, held)
    )
    with program.repeat(going):
        first = locator.first_scalars(began, start, piece.length)
        program.assign((search, ca.vertcat(going, *first[1:])), (rounds, ROUNDS))
        with program.repeat(search[0]):
            after = ca.substitute(outputs, inputs, ca.vertcat(search, kept))
            after[0] *= rounds > 1
            program.assign((search[: after.numel()], after), (rounds, rounds - 1), when=search[0])
        program.assign((length, ca.if_else(going, ca.fmax(search[1] - start, 0), 0)))
        program.assign((time, began + start), when=going)
        carry(replace(piece, length=length))
        unfinished = piece.unfinished + (rounds == 0) + (spans == 1)
        program.assign(
            (start, search[2]),
            (spans, spans - 1),
            (piece.unfinished, unfinished),
            (going, (search[2] < piece.length) * (unfinished == 0)),
            when=going,
        )
    program.assign((time, began + piece.length))
