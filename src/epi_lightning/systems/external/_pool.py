"""Makes environments that hold their state behave as if they held none.

An episode so far is a seed, a lane, and the actions since. Its *ticket* is a hash of those. A
copy of the environment that holds a ticket can simply step on. Any other ticket is reached again by
a reset and a replay, so nothing that one caller does can change what another gets.
"""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from epi_lightning._errors import EpiError
from epi_lightning.systems.external._simulator import END, RUNNING, Hold
from epi_lightning.systems.external._workers import Hosts, Job

_LONGEST_JOURNAL = 500_000  # decisions


class Move(NamedTuple):
    """Controls that are held for some steps, from where `ticket` stands."""

    seed: int
    lane: int
    ticket: int
    controls: bytes
    steps: int

    @property
    def next_ticket(self) -> int:
        return _hash(self.ticket, self.steps, self.controls)


def _hash(first: int, second: int, rest: bytes = b"") -> int:
    """48 bits, which a float64 holds exactly."""
    data = struct.pack("<qq", first, second) + rest
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())


def first_ticket(seed: int, lane: int) -> int:
    return _hash(seed, lane)


class Pool:
    def __init__(self, hosts: Hosts, lanes: int, idle: np.ndarray) -> None:
        """`idle` are the controls of a lane that nobody asks about."""
        self._hosts, self._lanes, self._idle = hosts, lanes, idle
        self._held: dict[int, list[int]] = {}  # by copy, the tickets that can step on
        self._holder: dict[int, int] = {}  # the reverse
        self._in_use, self._batch = set[int](), 0  # the last batch's copies, and its size
        # The move that led to each ticket, in this batch of episodes and in the one before.
        self.journals: list[dict[int, Move]] = [{}, {}]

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

    def _note(self, copy: int, tickets: list[int]) -> None:
        self._held[copy] = tickets
        self._holder |= dict.fromkeys(tickets, copy)

    @staticmethod
    def _free(taken: set[int]) -> Iterator[int]:
        return (copy for copy in count() if copy not in taken)

    def start(self, seeds: Sequence[int], episodes: int) -> np.ndarray:
        """The first results of `episodes`, lane by lane of each seed."""
        # Fewer than a batch are restarts, and the rest of that batch goes on.
        if episodes >= self._batch or len(self.journals[0]) > _LONGEST_JOURNAL:
            self.journals = [{}, self.journals[0] or self.journals[1]]
        if episodes >= self._batch:
            self._in_use = set()
        copies = dict(zip(self._free(self._in_use), seeds, strict=False))
        results = self._run([(copy, seed, ()) for copy, seed in copies.items()])
        for copy, seed in copies.items():
            self._note(copy, [first_ticket(seed, lane) for lane in range(self._lanes)])
        return np.concatenate([results[copy] for copy in copies])[:episodes]

    def history(self, seed: int, lane: int, ticket: int) -> list[Move]:
        moves, first = [], first_ticket(seed, lane)
        while ticket != first:
            move = self.journals[0].get(ticket) or self.journals[1].get(ticket)
            if move is None:
                raise EpiError(
                    "an environment's episode can be taken up again only at its start, or within "
                    "a batch of when it ran"
                )
            moves.append(move)
            ticket = move.ticket
        return moves[::-1]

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
            history = [*self.history(*move[:3]), move]
            alike = groups.setdefault((move.seed, *(each.steps for each in history)), [])
            if all(move.lane in group for group in alike):
                alike.append({})
            next(group for group in alike if move.lane not in group)[move.lane] = history
        return [group for alike in groups.values() for group in alike]

    def advance(self, moves: Sequence[Move], batch: int) -> tuple[list[np.ndarray], list[int]]:
        """Each move's result, and the ticket after it."""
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
        results, reached = self._run(jobs), {}
        for copy, own in plans.items():
            running = []
            for move in own:
                result, ticket = reached[move] = results[copy][move.lane], move.next_ticket
                self.journals[0][ticket] = move
                if result[END] == RUNNING:
                    running.append(ticket)
            self._note(copy, running)
        self._in_use, self._batch = {copy for copy in plans if self._held[copy]}, batch
        return [reached[move][0] for move in moves], [reached[move][1] for move in moves]

    def close(self) -> None:
        """Ends the workers. The pool still works, by starting others."""
        self._held, self._holder, self._in_use = {}, {}, set()
        self._hosts.close()
