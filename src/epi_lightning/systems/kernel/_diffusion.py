"""The twin of `integration/_diffusion.py`: white noise on the rates, part by part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epi_lightning.systems.integration._diffusion import LASTING, REACH
from epi_lightning.systems.kernel._plant import Piece
from epi_lightning.systems.kernel._program import Program

Terms = Callable[[ca.SX], tuple[ca.SX, ca.SX, ca.SX]]  # a row of physics to f, l and c


def _finite(values: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(values) < np.inf, values, 0)


def disturbed(
    program: Program,
    piece: Piece,
    terms: Terms,
    deviation: np.ndarray,
    parts: int,
    carry: Callable[[Piece, ca.SX], None],
) -> None:
    """`carry` takes a part, and the noise's mean over it."""
    row, size = piece.row, len(deviation)
    moves = ca.sparsify(
        ca.DM(np.eye(row.numel(), size)[:, deviation > 0] * deviation[deviation > 0])
    )
    count, response = moves.size2(), ca.jtimes(terms(row)[0], row, ca.SX(moves))
    lean = ca.SX(response.sparsity(), program.register(response.nnz()))
    part = replace(piece, length=program.register(), worst=program.register(piece.worst.numel()))
    h, before = part.length, program.register(row.numel())
    program.assign(
        (h, piece.length / parts),
        *zip(lean.nonzeros(), map(_finite, response.nonzeros()), strict=True),  # type: ignore[arg-type]
    )
    with program.times(parts):
        normals = piece.draw().reshape((-1, 2))
        program.assign((before, row), (part.worst, -np.inf), (h, h * (piece.unfinished == 0)))
        carry(part, moves[:size, :] @ normals[:count, 0] / ca.sqrt(h))
        after = ca.SX(row)
        after[:size] += lean @ normals[:count, 1] * h * ca.sqrt(h / 12)
        fall, energy = part.worst - terms(row)[2], ca.sum2(normals[count:, :] ** 2)
        cost, peak = _between_ends(
            terms, (before, after), moves * ca.sqrt(h) / 2, fall, part.worst, energy
        )
        program.assign(
            (row, after),
            (piece.cost, piece.cost + LASTING * cost * h),
            (piece.worst, ca.fmax(piece.worst, peak)),
            when=h,
        )


def _between_ends(
    terms: Terms, ends: tuple[ca.SX, ca.SX], moves: ca.SX, fall: ca.SX, smooth: ca.SX, energy: ca.SX
) -> tuple[ca.SX, ca.SX]:
    shifts: list[Any] = [0, *(sign * REACH * it for sign in (1, -1) for it in ca.horzsplit(moves))]
    found = [[terms(end + shift) for shift in shifts] for end in ends]
    cost = sum(_finite(it[1] - at[0][1]) for at in found for it in at[1:]) / (4 * REACH**2)
    first, last = (ca.horzcat(*(it[2] for it in at)) for at in found)
    peaks = []
    for index in range(smooth.numel()):
        is_later = last[index, 0] >= first[index, 0]
        higher = ca.if_else(is_later, last[index, :], first[index, :])
        ahead, behind = ca.vertsplit(_finite(higher[1:] - higher[0]).T / REACH, moves.size2())
        steep, gentle = (ca.sqrt(ca.sum1(it(ahead**2, behind**2))) for it in (ca.fmax, ca.fmin))
        gap = _finite(ca.fabs(last[index, 0] - first[index, 0]) / steep)
        rise = (ca.sqrt(gap**2 + 4 * energy[index]) - gap) / 2
        uphill = _finite(rise * (ahead - behind) / ca.norm_2(ahead - behind))
        peak = terms(ca.if_else(is_later, ends[1], ends[0]) + moves @ uphill)[2][index]
        is_level = ca.fmin(fall[index], smooth[index] - first[index, 0]) > gentle / 50
        level = smooth[index] + is_level * gentle * ca.sqrt(energy[index])
        peaks.append(ca.fmax(level, ca.if_else(peak > higher[0], peak, higher[0])))
    return ca.SX(cost), ca.vertcat(*peaks)
