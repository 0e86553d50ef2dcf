"""For simulators that hide their state: how to bring one back to any point of an episode.

A *ticket* is a hash of an episode's start and of every move since. It finds the simulator that
stands there, or else the moves that take another one there. So any row can be advanced again.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

_GENERATION = 500_000  # tickets


def tickets(columns: np.ndarray) -> np.ndarray:
    """52 bits for each row of floats, which a float holds exactly."""
    mixed = np.full(len(columns), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in np.ascontiguousarray(columns.T).view(np.uint64):
        mixed = mixed ^ column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ (mixed >> 31)) * np.uint64(factor)
    return (mixed >> 12).astype(float)


class Journal:
    """Two generations of tickets. Each keeps its whole history, however old the first moves."""

    def __init__(self) -> None:
        # The history before a ticket's last move, and that move.
        self._old: dict[float, Any] = {}
        self._new: dict[float, Any] = {}

    def _history(self, ticket: float) -> Any:
        return self._new.get(ticket) or self._old.get(ticket)

    def record(self, before: Iterable[float], moves: Iterable[Any], after: Iterable[float]) -> None:
        histories = zip(map(self._history, before), moves, strict=True)
        self._new.update(zip(after, histories, strict=True))
        if len(self._new) > _GENERATION:
            self.forget_older()

    def forget_older(self) -> None:
        self._old, self._new = self._new or self._old, {}

    def moves(self, ticket: float) -> list[Any]:
        """Those that led to it. A start has none, and nor has a ticket that is not known."""
        history, moves = self._history(ticket), []
        while history:
            history, move = history
            moves.append(move)
        return moves[::-1]
