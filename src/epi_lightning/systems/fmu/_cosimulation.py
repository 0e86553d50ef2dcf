"""Episodes of a Co-Simulation FMU, whose state is hidden inside an instance.

A ticket is a hash of an episode's drawn values and of every move since. It finds the instance that
stands there, or else the moves that take another one there. So any row can be advanced again.
"""

import logging
from typing import Any

import numpy as np

from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._library import last_words
from epi_lightning.systems.fmu._pool import SPARE, Pool, references
from epi_lightning.systems.fmu._wiring import Wiring

log = logging.getLogger("epi_lightning")

_MOST_SAMPLES = 64  # in an interval
_JOURNAL = 250_000  # tickets in each of two generations

History = tuple[Any, bytes] | None  # the history before the last move, and that move


def _tickets(columns: np.ndarray) -> np.ndarray:
    """52 bits for each row, which a float holds exactly."""
    mixed = np.full(len(columns), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in np.ascontiguousarray(columns.T).view(np.uint64):
        mixed = mixed ^ column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(factor)
    return (mixed >> 12).astype(float)


class CoSimulation:
    def __init__(self, wiring: Wiring, pool: Pool, read: list[Variable]) -> None:
        self._pool, self._inputs, self._read = pool, references(wiring.controls), references(read)
        self._journals: list[dict[float, History]] = [{}, {}]
        self._has_warned = False

    def start(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables that are read, and the tickets."""
        pool, tickets = self._pool, _tickets(drawn)
        x = np.empty((len(drawn), len(self._read)))
        for indices, slots, _ in pool.lease(tickets.tolist()):
            for index, slot in zip(indices, slots, strict=True):
                if (instance := pool.initialise(slot, drawn[index])) is None:
                    raise pool.refusal(drawn[index])
                x[index] = instance.get(self._read.tolist())
            pool.keep(tickets[indices].tolist(), slots)
        return x, tickets

    def _run(
        self, slots: np.ndarray, first: int, moves: np.ndarray, marks: np.ndarray, out: np.ndarray
    ) -> int:
        """The first row that failed, or their count. A move is u, a step's length and a count."""
        pool, wanted = self._pool, self._read[: out.shape[-1]]
        given = self._inputs, moves[:, :-2].copy(), moves[:, -2].copy(), marks, wanted, out
        row, status = kernels.simulate(
            pool.table, slots, first, pool.model.version, pool.clocks, *given
        )
        pool.require_alive(status)
        if status != kernels.OK and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s failed a step after %.6g s. Such an episode ends, and counts as unsafe.%s",
                *(pool.model.name, pool.clocks[slots[row]], last_words()),
            )
        return row

    def _history(self, ticket: float) -> History:
        new, old = self._journals
        return new.get(ticket) or old.get(ticket)

    def _replay(self, slot: int, ticket: float, drawn: np.ndarray) -> bool:
        """Whether the instance now stands at the ticket."""
        history, made = self._history(ticket), list[bytes]()
        if history is None and ticket != _tickets(drawn[None])[0]:
            return False  # the middle of an episode that another process began
        if self._pool.initialise(slot, drawn) is None:
            return False
        while history:
            history, move = history
            made.append(move)
        moves = np.frombuffer(b"".join(reversed(made))).reshape(-1, len(self._inputs) + 2)
        slots, marks = np.full(len(moves), slot), moves[:, -1:].astype(np.int64)
        return self._run(slots, 0, moves, marks, np.empty((len(moves), 1, 0))) == len(moves)

    def advance(
        self,
        tickets: np.ndarray,
        drawn: np.ndarray,
        u: np.ndarray,
        length: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The samples [n, samples, read], the steps before each, and the new tickets.

        A row that failed has samples of NaN.
        """
        count, pool = min(int(steps.max()), _MOST_SAMPLES), self._pool
        marks = -(-np.arange(1, count + 1) * steps[:, None] // count)
        moves = np.column_stack([u, length, steps])
        reached = _tickets(np.column_stack([tickets, moves]))
        # Rows that shadow another are run once.
        _, firsts, twins = np.unique(reached, return_index=True, return_inverse=True)
        samples = np.full((len(u), count, len(self._read)), np.nan)
        for indices, slots, strangers in pool.lease(tickets[firsts].tolist()):
            rows, ready = firsts[indices], np.ones(len(slots), dtype=bool)
            for place in strangers:
                ready[place] = self._replay(slots[place], tickets[rows[place]], drawn[rows[place]])
            rows, slots = rows[ready], slots[ready]
            out, at = np.empty((len(rows), *samples.shape[1:])), 0
            while (at := self._run(slots, at, moves[rows], marks[rows], out)) < len(rows):
                out[at], slots[at], at = np.nan, SPARE, at + 1
            samples[rows] = out
            pool.keep(reached[rows].tolist(), slots)
            self._record(tickets[rows], reached[rows], moves[rows])
        return samples[firsts[twins]], marks, reached

    def _record(self, before: np.ndarray, after: np.ndarray, moves: np.ndarray) -> None:
        histories = zip(map(self._history, before.tolist()), map(bytes, moves), strict=True)
        self._journals[0].update(zip(after.tolist(), histories, strict=True))
        if len(self._journals[0]) > _JOURNAL:
            self._journals = [{}, self._journals[0]]
