"""A system whose controls act late."""

import copy
from dataclasses import fields

import numpy as np

from epi_lightning.systems.core._system import Outcome, System

_SIMULTANEOUS = 1e-6  # of an interval: a shorter piece of it is not simulated


class _LateActuators:
    """Cuts each interval where an earlier action arrives. The first acts from the start."""

    def __init__(self, system: System, delay: float) -> None:
        self._system, self._delay = system, delay
        self._actions: list[np.ndarray] = []
        self._waits: list[np.ndarray] = []  # until each action arrives, from this interval's start

    def __call__(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        self._waits.append(np.full(len(dt), self._delay if self._actions else 0.0))
        self._actions.append(action)
        waits, actions = np.stack(self._waits), np.stack(self._actions)
        slack, everyone = _SIMULTANEOUS * dt, np.arange(len(dt))
        now, going, whole = np.zeros(len(dt)), np.ones(len(dt), dtype=bool), None
        while going.any():
            arrived = waits <= now + slack
            until = np.minimum(np.where(arrived, np.inf, waits).min(0), dt)
            acting = actions[arrived.sum(0) - 1, everyone]
            # A finished row shadows one that is not, so that the batch keeps its size.
            rows = np.where(going, everyone, going.argmax())
            piece = self._system.advance(physics[rows], acting[rows], (until - now)[rows], rng)
            piece.cost_rate = piece.cost_rate * (until - now) / dt
            whole = piece if whole is None else extended(whole, piece, going)
            ended = np.zeros(len(dt), dtype=bool)
            for flag in (piece.terminated, piece.unstable, piece.succeeded, piece.truncated):
                ended |= flag
            physics, now, going = whole.physics, until, going & ~ended & (until < dt - slack)
        self._waits = list(waits - dt)
        while len(self._waits) > 1 and (self._waits[1] <= 0).all():
            del self._waits[0], self._actions[0]
        assert whole is not None
        return whole


def extended(whole: Outcome, piece: Outcome, rows: np.ndarray) -> Outcome:
    joined = {}
    for name in (field.name for field in fields(Outcome)):
        before, after = getattr(whole, name), getattr(piece, name)
        if name == "cost_rate":
            after = before + after
        elif name not in ("physics", "constraint_at_end"):
            after = np.maximum(before, after)  # a flag's `or`
        joined[name] = np.where(rows[:, None] if np.ndim(after) == 2 else rows, after, before)
    return Outcome(**joined)


def delayed(system: System, delay: float) -> System:
    """`system` for one batch of episodes, with each action arriving `delay` seconds late."""
    late = copy.copy(system)
    late.advance = _LateActuators(system, delay)  # type: ignore[method-assign]
    return late
