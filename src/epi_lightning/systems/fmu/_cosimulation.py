"""Episodes of a Co-Simulation FMU, whose state is hidden inside an instance."""

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.core import _journal as journal
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._library import last_words, require_alive
from epi_lightning.systems.fmu._pool import SPARE, Pool
from epi_lightning.systems.fmu._transfer import Transfer


class FallsShortError(ConfigError):
    """The FMU did not get to the time that it was asked for."""


class WarmUpError(ConfigError):
    """It may only need a shorter step."""


class CoSimulation:
    def __init__(self, pool: Pool, read: list[Variable]) -> None:
        self._pool, self._read = pool, Transfer(pool.model, read)
        self._journal = journal.Journal()
        self.warm_steps = 0  # of the warm-up, which is left out until its step is known

    def _moves(
        self, u: np.ndarray, drawn: np.ndarray, *steps: np.ndarray | float, warming: bool = False
    ) -> np.ndarray:
        """`steps` are their length and their count."""
        inputs = self._pool.inputs.rows(self._pool.wiring.given(u, drawn, warming), len(drawn))
        return np.column_stack([inputs, *(np.broadcast_to(it, len(drawn)) for it in steps)])

    def _warm_up(self, slot: int, drawn: np.ndarray) -> bool:
        if not (steps := self.warm_steps):
            return True
        u, length = self._pool.first_control, self._pool.wiring.warm_up / steps
        return self._repeats(slot, self._moves(u, drawn[None], length, steps, warming=True))

    def start(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables that are read, and the tickets."""
        pool, tickets = self._pool, journal.tickets(drawn)
        x = np.empty((len(drawn), len(self._read.columns)))
        for indices, slots, _ in pool.lease(tickets.tolist()):
            for index, slot in zip(indices, slots, strict=True):
                if not pool.initialise(slot, drawn[index]):
                    raise pool.refusal(drawn[index])
                pool.require_starts(slot, drawn[index])
                if not self._warm_up(slot, drawn[index]):
                    raise WarmUpError(*pool.refusal(drawn[index], "warm up").args)
                x[index] = pool.read(slot, self._read)
            pool.keep(tickets[indices].tolist(), slots)
        return x, tickets

    def _run(self, slots: np.ndarray, first: int, moves: np.ndarray, out: np.ndarray) -> int:
        """The first row that failed, or their count."""
        pool, model = self._pool, self._pool.model
        given = pool.clocks, pool.inputs.route, moves, self._read.route, out
        row, status = kernels.simulate(pool.table, slots, first, model.version, *given)
        require_alive(model, status)
        if status == kernels.SHORT:
            raise FallsShortError(
                f"{model.name} did not complete a step of {moves[row, -2]:g} s, so it takes only "
                "whole steps of its own. Give their length as task.max_step."
            )
        return row

    def _repeats(self, slot: int, moves: np.ndarray) -> bool:
        """Whether the instance makes all these moves."""
        return self._run(np.full(len(moves), slot), 0, moves, np.empty((0, 0, 0))) == len(moves)

    def _replay(self, slot: int, ticket: float, drawn: np.ndarray) -> bool:
        """Whether the instance now stands at the ticket."""
        made, pool = self._journal.moves(ticket), self._pool
        if not made and ticket != journal.tickets(drawn[None])[0]:
            return False  # the middle of an episode that another process began
        moves = np.frombuffer(b"".join(made)).reshape(-1, len(pool.inputs) + 2).copy()
        began = pool.initialise(slot, drawn) and self._warm_up(slot, drawn)
        return began and self._repeats(slot, moves)

    def advance(
        self,
        tickets: np.ndarray,
        drawn: np.ndarray,
        u: np.ndarray,
        length: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is read after each step [n, steps, read], and the new tickets.

        A row of fewer steps repeats its last sample, and one that failed has samples of NaN.
        """
        pool, moves = self._pool, self._moves(u, drawn, length, steps)
        reached = journal.tickets(np.column_stack([tickets, moves]))
        reached[steps == 0] = tickets[steps == 0]
        # Rows that shadow another are run once.
        _, firsts, twins = np.unique(reached, return_index=True, return_inverse=True)
        samples = np.full((len(u), steps.max(), len(self._read)), np.nan)
        for indices, slots, strangers in pool.lease(tickets[firsts].tolist()):
            rows, ready = firsts[indices], np.ones(len(slots), dtype=bool)
            for place in strangers:
                ready[place] = self._replay(slots[place], tickets[rows[place]], drawn[rows[place]])
            rows, slots = rows[ready], slots[ready]
            out, at = np.empty((len(rows), *samples.shape[1:])), 0
            while (at := self._run(slots, at, moves[rows], out)) < len(rows):
                pool.warn(pool.clocks[slots[at]], last_words())
                out[at], slots[at], at = np.nan, SPARE, at + 1
            samples[rows] = out
            pool.keep(reached[rows].tolist(), slots)
            rows = rows[steps[rows] > 0]
            made = map(bytes, moves[rows])
            self._journal.record(tickets[rows].tolist(), made, reached[rows].tolist())
        return samples[firsts[twins]][..., self._read.columns], reached
