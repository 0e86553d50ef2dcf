"""What lies between a decision and the plant: a delay and a gain, which each episode draws."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from epi_lightning.systems.core._system import Outcome, System

_SIMULTANEOUS = 1e-6  # of an interval: a shorter piece of it is not simulated
_HARSH = 1.5  # a harsh draw is from a range this much wider,
_BEYOND = 0.05  # and is then clipped to this share of the true range past each end


class Delivery(NamedTuple):
    """How one interval's actions reached n plants."""

    applied: np.ndarray  # [n, agents, action_dim], the mean over the interval
    gain: np.ndarray  # [n, agents, action_dim]
    shares: np.ndarray  # [n, lags] of the interval: this decision's, then each earlier one's


class Actuators:
    """Cuts each interval where an earlier action arrives. The first acts from the start.

    With `harsh`, a third of the draws are at an end of their range, where policies fail first.
    """

    def __init__(self, system: System, count: int, harsh: bool = False) -> None:
        self._system, self._stretch = system, _HARSH if harsh else 1.0
        sizes = np.array(system.action_sizes)
        used = np.arange(sizes.max()) < sizes[:, None]
        self._zero = np.zeros(used.shape)  # the action at which a control is 0 in its own unit
        if system.control_low:
            low, high = np.array([system.control_low, system.control_high])
            self._zero[used] = (low + high) / np.where(high > low, low - high, np.inf)
        self.delay, self.gain = np.zeros(count), np.ones((count, *used.shape))
        self._fresh = np.ones(count, dtype=bool)
        # The oldest first. A wait is until that action arrives, from this interval's start.
        self._actions, self._waits = np.zeros((0, *self.gain.shape)), np.zeros((0, count))
        self._acting = np.zeros(count, dtype=np.int64)

    def reset(self, which: np.ndarray, rng: np.random.Generator) -> None:
        config, tick, count = self._system.config, self._system.tick, int(which.sum())

        def draw(low: float, high: float, *shape: int) -> np.ndarray | float:
            if low == high:
                return low
            share = 0.5 + self._stretch * (rng.uniform(0.0, 1.0, shape) - 0.5)
            return np.maximum(low + (high - low) * share.clip(-_BEYOND, 1 + _BEYOND), 0)

        delay = draw(*config.delay_range, count)
        self.delay[which] = tick * np.round(delay / tick) if tick else delay
        self.gain = self.gain.copy()
        self.gain[which] = draw(*config.gain_range, count, *self._zero.shape)
        self._fresh = self._fresh | which

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[Outcome, Delivery]:
        system, everyone, slack = self._system, np.arange(len(dt)), _SIMULTANEOUS * dt
        actions = np.concatenate([self._actions, [self._zero + self.gain * (action - self._zero)]])
        waits = np.concatenate([self._waits, [self.delay]])
        waits[:, self._fresh], self._acting[self._fresh] = 0.0, -1
        now, going, whole = np.zeros(len(dt)), np.ones(len(dt), dtype=bool), None
        shares = np.zeros(waits.shape)
        while going.any():
            arrived = waits <= now + slack
            until = np.where(arrived, np.inf, waits).min(0)
            until, acting = np.where(until < dt - slack, until, dt), arrived.sum(0) - 1
            held, share = actions[acting, everyone], going * (until - now) / dt
            physics = system.receive(physics, held, going & (acting != self._acting))
            self._acting = np.where(going, acting, self._acting)
            # A finished row shadows one that is not, so that the batch keeps its size.
            rows = np.where(going, everyone, going.argmax())
            piece = system.advance(physics[rows], held[rows], (until - now)[rows], rng)
            piece.cost_rate = piece.cost_rate * share
            shares[acting, everyone] += share
            whole = piece if whole is None else _extended(whole, piece, going)
            ended = piece.terminated | piece.unstable | piece.succeeded | piece.truncated
            physics, now, going = whole.physics, until, going & np.logical_not(ended) & (until < dt)
        assert whole is not None
        oldest = self._acting.min()
        self._actions, self._waits = actions[oldest:], waits[oldest:] - dt
        self._acting, self._fresh = self._acting - oldest, np.zeros(len(dt), dtype=bool)
        shares /= shares.sum(0)  # an episode may have ended within the interval
        applied = (shares[..., None, None] * actions).sum(0)
        return whole, Delivery(applied, self.gain, shares[::-1].T)


def _extended(whole: Outcome, piece: Outcome, rows: np.ndarray) -> Outcome:
    joined, everyone = {}, rows.all()
    for name in (field.name for field in fields(Outcome)):
        before, after = getattr(whole, name), getattr(piece, name)
        if name == "cost_rate":
            after = before + after
        elif name not in ("physics", "constraint_at_end") and after is not before:
            after = np.maximum(before, after)  # a flag's `or`
        if not everyone and after is not before:
            after = np.where(rows[:, None] if np.ndim(after) == 2 else rows, after, before)
        joined[name] = after
    return Outcome(**joined)
