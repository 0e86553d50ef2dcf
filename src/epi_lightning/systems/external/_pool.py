"""Makes environments that hold their state behave as if they held none.

An episode so far is a seed, a lane, and the actions since. A copy that holds its ticket can step
on. Any other is reached by a reset and a replay, so no caller can change what another gets.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from epi_lightning._errors import EpiError
from epi_lightning.systems.core._journal import Journal, tickets
from epi_lightning.systems.external._simulator import END, RUNNING, Hold
from epi_lightning.systems.external._workers import Hosts, Job


class Move(NamedTuple):
    """Controls that are held for some steps, from where `ticket` stands."""

    seed: int
    lane: int
    ticket: float
    controls: bytes
    steps: int
    next_ticket: float


def first_tickets(seeds: Sequence[int], lanes: int) -> np.ndarray:
    """[seeds, lanes]"""
    pairs = np.array([(seed, lane) for seed in seeds for lane in range(lanes)], dtype=float)
    return tickets(pairs.reshape(-1, 2)).reshape(-1, lanes)


class Pool:
    def __init__(self, hosts: Hosts, lanes: int, idle: np.ndarray) -> None:
        """`idle` are the controls of a lane that nobody asks about."""
        self._hosts, self._lanes, self._idle = hosts, lanes, idle
        self._held: dict[int, list[float]] = {}  # by copy, the tickets that can step on
        self._holder: dict[float, int] = {}  # the reverse
        self._in_use, self._batch = set[int](), 0  # the last batch's copies, and its size
        self.journal = Journal()  # of this batch of episodes and the one before

    def _run(self, jobs: Sequence[Job]) -> dict[int, np.ndarray]:
        for copy, _, _ in jobs:
            for ticket in self._held.pop(copy, ()):
                if self._holder.get(ticket) == copy:
                    del self._holder[ticket]
        try:
            return self._hosts.run(jobs)
        except BaseException:
            self.close()  # a worker's answer may be left unread
            raise

    def _note(self, copy: int, held: list[float]) -> None:
        self._held[copy] = held
        self._holder |= dict.fromkeys(held, copy)

    @staticmethod
    def _free(taken: set[int]) -> Iterator[int]:
        return (copy for copy in count() if copy not in taken)

    def start(self, seeds: Sequence[int], episodes: int) -> np.ndarray:
        """The first results of `episodes`, lane by lane of each seed."""
        # Fewer than a batch are restarts, and the rest of that batch goes on.
        if episodes >= self._batch:
            self.journal.forget_older()
            self._in_use = set()
        copies = dict(zip(self._free(self._in_use), seeds, strict=False))
        results = self._run([(copy, seed, ()) for copy, seed in copies.items()])
        for copy, firsts in zip(copies, first_tickets(seeds, self._lanes).tolist(), strict=True):
            self._note(copy, firsts)
        return np.concatenate([results[copy] for copy in copies])[:episodes]

    def _history(self, move: Move) -> list[Move]:
        moves = self.journal.moves(move.ticket)
        if not moves and move.ticket not in first_tickets([move.seed], self._lanes):
            raise EpiError(
                "an environment's episode can be taken up again only at its start, or within "
                "a batch of when it ran"
            )
        return [*moves, move]

    def _hold(self, moves: Sequence[Move]) -> Hold:
        if self._lanes == 1:
            return np.frombuffer(moves[0].controls)[None], moves[0].steps
        controls = np.tile(self._idle, (self._lanes, 1))
        for move in moves:
            controls[move.lane] = np.frombuffer(move.controls)
        return controls, moves[0].steps

    def _replays(self, moves: Sequence[Move]) -> list[dict[int, list[Move]]]:
        """Whole histories by lane, in groups that one copy can run together."""
        groups: dict[tuple[int, ...], list[dict[int, list[Move]]]] = {}
        for move in moves:
            history = self._history(move)
            alike = groups.setdefault((move.seed, *(each.steps for each in history)), [])
            if all(move.lane in group for group in alike):
                alike.append({})
            next(group for group in alike if move.lane not in group)[move.lane] = history
        return [group for alike in groups.values() for group in alike]

    def advance(self, moves: Sequence[Move], batch: int) -> np.ndarray:
        """Each move's result."""
        plans: dict[int, list[Move]] = {}
        lost = []
        for move in dict.fromkeys(moves):
            copy = self._holder.get(move.ticket)
            others = [] if copy is None else plans.setdefault(copy, [])
            if copy is None or any(it.lane == move.lane or it.steps != move.steps for it in others):
                lost.append(move)
            else:
                others.append(move)
        jobs: list[Job] = [(copy, None, [self._hold(own)]) for copy, own in plans.items()]
        for copy, group in zip(self._free(set(plans)), self._replays(lost), strict=False):
            rounds = list(zip(*group.values(), strict=True))
            plans[copy] = list(rounds[-1])
            jobs.append((copy, rounds[0][0].seed, list(map(self._hold, rounds))))
        results, reached = self._run(jobs), dict[Move, np.ndarray]()
        for copy, own in plans.items():
            reached |= {move: results[copy][move.lane] for move in own}
            self._note(copy, [it.next_ticket for it in own if reached[it][END] == RUNNING])
        self.journal.record([it.ticket for it in moves], moves, [it.next_ticket for it in moves])
        self._in_use, self._batch = {copy for copy in plans if self._held[copy]}, batch
        return np.array([reached[move] for move in moves])

    def close(self) -> None:
        """Ends the workers. The pool still works, by starting others."""
        self._held, self._holder, self._in_use = {}, {}, set()
        self._hosts.close()
