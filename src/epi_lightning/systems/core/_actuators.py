"""What lies between a decision and the plant: a delay and a gain, which each episode draws."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from epi_lightning.systems.core._system import Outcome, System

SIMULTANEOUS = 1e-6  # of an interval: a shorter piece of it is not simulated


class Delivery(NamedTuple):
    """How one interval's actions reached n plants."""

    applied: np.ndarray  # [n, agents, action_dim], the mean over the interval
    gain: np.ndarray  # [n, agents, action_dim]
    shares: np.ndarray  # [n, lags] of the interval: this decision's, then each earlier one's


def draw_places(system: System, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where each episode's delay, and then each of its gains, lies in its range, from 0 to 1."""
    config, sizes = system.config, system.action_sizes
    places = np.full((count, 1 + len(sizes) * max(sizes)), 0.5)
    for (low, high), own in (config.delay_range, places[:, :1]), (config.gain_range, places[:, 1:]):
        if low < high:
            own[:] = rng.uniform(0.0, 1.0, own.shape)
    return places


def delays_and_gains(system: System, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[n] and [n, agents, action_dim]."""
    (soonest, latest), (low, high) = system.config.delay_range, system.config.gain_range
    delay = soonest + (latest - soonest) * places[:, 0]
    if system.takes_whole_steps and system.tick:  # each whole step is as likely as any other
        first, last = round(soonest / system.tick), round(latest / system.tick)
        delay = system.tick * (first + (places[:, 0] * (last - first + 1)) // 1).clip(first, last)
    gain = low + (high - low) * places[:, 1:]
    return delay, gain.reshape(len(places), len(system.action_sizes), max(system.action_sizes))


class Actuators:
    """Cuts each interval where an earlier action arrives.

    Until the first does, a declared `initial_control` acts. Otherwise the first acts at once.
    """

    def __init__(self, system: System, places: np.ndarray) -> None:
        self._system, count = system, len(places)
        low, high = np.array([system.control_low or (-1.0,), system.control_high or (1.0,)])
        # The action at which a control is 0 in its own unit.
        self.zero = system.padded_controls((low + high) / np.where(high > low, low - high, np.inf))
        self.initial = system.padded_controls(system.first_action or 0.0)
        # Training clears this for episodes that go on from the middle of another.
        self.waits_at_first = np.full(count, system.declares_initial_control)
        self.delay, self.gain = delays_and_gains(system, places)
        self._fresh = np.ones(count, dtype=bool)
        # The oldest first. A wait is until that action arrives, from this interval's start.
        self._waits = np.zeros((int(system.declares_initial_control), count))
        self._actions = np.zeros((len(self._waits), *self.gain.shape))
        self._acting = np.zeros(count, dtype=np.int64)

    def reset(self, which: np.ndarray, places: np.ndarray) -> None:
        """The episodes of a mask begin anew, with nothing on its way to them."""
        self.delay, self.gain = self.delay.copy(), self.gain.copy()
        self.delay[which], self.gain[which] = delays_and_gains(self._system, places)
        self._fresh = self._fresh | which
        self.waits_at_first[which] = self._system.declares_initial_control

    def follow(self, rows: np.ndarray) -> None:
        """Each episode becomes a copy of that of `rows`."""
        self.delay, self.gain = self.delay[rows], self.gain[rows]
        self._actions, self._waits = self._actions[:, rows], self._waits[:, rows]
        self._fresh, self._acting = self._fresh[rows], self._acting[rows]

    def _gained(self, action: np.ndarray) -> np.ndarray:
        return action + (self.gain - 1) * (action - self.zero)

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[Outcome, Delivery]:
        """As with no delay, only a divergence cuts an interval short."""
        system, everyone, slack = self._system, np.arange(len(dt)), SIMULTANEOUS * dt
        actions = np.concatenate([self._actions, [self._gained(action)]])
        waits = np.concatenate([self._waits, [self.delay]])
        waits[:, self._fresh], self._acting[self._fresh] = 0.0, -1
        if (waiting := self._fresh & self.waits_at_first).any():
            actions[:-1, waiting] = self._gained(self.initial)[waiting]
            waits[-1, waiting] = self.delay[waiting]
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
            whole = piece if whole is None else extended(system, whole, piece, going)
            physics, now = whole.physics, until
            going = going & np.logical_not(piece.unstable) & (until < dt)
        assert whole is not None
        oldest = self._acting.min()
        self._actions, self._waits = actions[oldest:], waits[oldest:] - dt
        self._acting, self._fresh = self._acting - oldest, np.zeros(len(dt), dtype=bool)
        shares /= shares.sum(0)  # an episode may have diverged within the interval
        applied = (shares[..., None, None] * actions).sum(0)
        return whole, Delivery(applied, self.gain, shares[::-1].T)


def extended(system: System, whole: Outcome, piece: Outcome, rows: np.ndarray) -> Outcome:
    """`whole`, and in a mask's rows one more piece. Cost rates are shares of the interval's."""
    joined, everyone = {}, rows.all()
    latest = ("physics", "constraint_at_end")
    ends = ("terminated", "succeeded") * system.ends_at_decisions
    for name in (field.name for field in fields(Outcome)):
        before, after = getattr(whole, name), getattr(piece, name)
        if name == "cost_rate":
            after = before + after
        elif name not in latest + ends and after is not before:
            after = np.maximum(before, after)  # a flag's `or`
        if not everyone and after is not before:
            after = np.where(rows[:, None] if np.ndim(after) == 2 else rows, after, before)
        joined[name] = after
    if joined["succeeded"] is not False:
        joined["succeeded"] = joined["succeeded"] & np.logical_not(joined["terminated"])
    return Outcome(**joined)
