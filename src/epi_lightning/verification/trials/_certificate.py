"""An exact upper bound on the chance of a violation, from a number of episodes fixed in advance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, fdtrc
from tqdm import tqdm

from epi_lightning._spec import Scenarios
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.verification.trials._trials import (
    CERTIFICATE,
    Extremes,
    Subject,
    finite_or_none,
    seed_from,
)
from epi_lightning.verification.trials._workers import Workers, seeded_globals

_BATCH = 500
_AGENTS_DRAWN = 1024  # of a team, in a batch that tests its starts
_ENVIRONMENTS = 100  # where each episode of a batch needs a copy of one
_BATCH_NUMBERS = 4_000_000  # of recorded physics, which bounds a worker's memory


def risk_bound(violations: int, episodes: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound."""
    if violations >= episodes:
        return 1.0
    return float(betaincinv(violations + 1, episodes - violations, confidence))


def episodes_needed(risk: float, confidence: float) -> int:
    """The fewest that meet the bound, which they do if none violates."""
    count = max(1, math.floor(math.log1p(-confidence) / math.log1p(-risk)))
    return count + (risk_bound(0, count, confidence) > risk)


@dataclass
class Starts:
    """The ways in which a user's `start` can fail to give independent episodes."""

    unseeded: bool  # it has a generator of its own, which every forked worker would repeat
    repeated: bool  # every batch holds the same states
    shared: bool  # a draw is shared by a whole batch

    @classmethod
    def of(cls, system: System) -> "Starts":
        size = max(2, min(64, _AGENTS_DRAWN // system.constraints)) if system.team else 64

        def drawn(seed: int) -> np.ndarray:
            with seeded_globals(seed):
                physics = system.start(size, np.random.default_rng(seed))
            return np.nan_to_num(system.state(physics), posinf=0.0, neginf=0.0)

        batches = np.stack([drawn(seed) for seed in range(8)])
        count = len(batches)
        # An analysis of variance: do batches differ by more than their members explain?
        varying = batches[..., np.ptp(batches, axis=(0, 1)) > 0]
        between, within = size * varying.mean(1).var(0, ddof=1), varying.var(1, ddof=1).mean(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = fdtrc(count - 1, count * (size - 1), between / within)
        return cls(
            unseeded=not np.array_equal(drawn(0), batches[0]),
            repeated=bool(varying.size and (batches == batches[0]).all()),
            shared=bool((chance < 1e-9).any()),
        )


def _run_batch(subject: Subject, seed: int, index: int, count: int, singly: bool) -> dict[str, Any]:
    rng, system = np.random.default_rng([CERTIFICATE, seed, index]), subject.system
    with seeded_globals(seed_from(rng)):
        sizes = [1] * count if singly else [count]
        scenarios = Scenarios.join(*(draw_scenarios(system, size, rng) for size in sizes))
        record = record_episodes(system, subject.policy, count, rng, scenarios)
    extremes = Extremes.of(record, subject.task.constraints)
    of_agents = {}
    if system.team:
        unsafe = (Extremes.of(record).worst > 0) | extremes.diverged[:, None]
        of_agents = {"agents": unsafe.size, "unsafe_agents": int(unsafe.sum())}
    return of_agents | {
        "episodes": count,
        "violations": int(extremes.unsafe.sum()),
        "diverged": int(extremes.diverged.sum()),
        "failures": int((record.terminated & ~record.succeeded).any(0).sum()),
        "successes": int(record.succeeded.any(0).sum()),
        "each": (extremes.worst > 0).sum(0),
        "worst": extremes.worst.max(0),
    }


def certify(
    workers: Workers[Subject],
    episodes: int,
    risk: float,
    confidence: float,
    seed: int,
    singly: bool,
) -> dict[str, Any]:
    """`singly` draws each start by a call of its own."""
    subject = workers.shared
    width = subject.system.start(1, np.random.default_rng(0)).size
    size = subject.system.config.clock.episode_steps * width
    batch = max(
        1, min(_ENVIRONMENTS if subject.system.seeded_starts else _BATCH, _BATCH_NUMBERS // size)
    )
    jobs = (
        (seed, index, min(batch, episodes - done), singly)
        for index, done in enumerate(range(0, episodes, batch))
    )
    totals: dict[str, Any] = {}
    worst = np.full(subject.task.constraints, -np.inf)
    with tqdm(desc="certificate", total=episodes, unit="episode", disable=None) as bar:
        for counts in workers.map(_run_batch, jobs):
            worst = np.maximum(worst, counts.pop("worst"))
            totals = {name: totals.get(name, 0) + count for name, count in counts.items()}
            bar.set_postfix(violations=totals["violations"], refresh=False)
            bar.update(counts["episodes"])
    each = zip(subject.task.constraint_names, totals.pop("each"), worst, strict=True)
    bound = risk_bound(totals["violations"], episodes, confidence)
    return {
        "certified": bound <= risk,
        "risk_bound": bound,
        "risk": risk,
        "confidence": confidence,
        **totals,
        "constraints": [
            {"name": name, "violations": int(count), "least_clearance": finite_or_none(-value)}
            for name, count, value in each
        ],
    }
