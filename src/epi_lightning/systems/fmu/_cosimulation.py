"""Episodes of a Co-Simulation FMU, whose state is hidden inside an instance."""

import logging

import numpy as np

from epi_lightning.systems.core import _journal as journal
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._library import last_words
from epi_lightning.systems.fmu._pool import SPARE, Pool, references
from epi_lightning.systems.fmu._wiring import Wiring

log = logging.getLogger("epi_lightning")

_MOST_SAMPLES = 64  # in an interval


class CoSimulation:
    def __init__(self, wiring: Wiring, pool: Pool, read: list[Variable]) -> None:
        self._pool, self._inputs, self._read = pool, references(wiring.controls), references(read)
        self._journal = journal.Journal()
        self._has_warned = False

    def start(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables that are read, and the tickets."""
        pool, tickets = self._pool, journal.tickets(drawn)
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

    def _replay(self, slot: int, ticket: float, drawn: np.ndarray) -> bool:
        """Whether the instance now stands at the ticket."""
        made = self._journal.moves(ticket)
        if not made and ticket != journal.tickets(drawn[None])[0]:
            return False  # the middle of an episode that another process began
        if self._pool.initialise(slot, drawn) is None:
            return False
        moves = np.frombuffer(b"".join(made)).reshape(-1, len(self._inputs) + 2)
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
        reached = journal.tickets(np.column_stack([tickets, moves]))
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
            made = map(bytes, moves[rows])
            self._journal.record(tickets[rows].tolist(), made, reached[rows].tolist())
        return samples[firsts[twins]], marks, reached
