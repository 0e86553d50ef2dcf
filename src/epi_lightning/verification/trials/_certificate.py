"""An exact upper bound on the chance of a violation, from a number of episodes fixed in advance."""

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv
from tqdm import tqdm

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.verification.trials._evidence import Evidence
from epi_lightning.verification.trials._finer import episodes_to_check
from epi_lightning.verification.trials._trials import (
    CERTIFICATE,
    Extremes,
    Subject,
    finite_or_none,
    seed_from,
    seeded_system,
)
from epi_lightning.verification.trials._workers import Workers

_BATCH = 500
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


def _run_batch(
    subject: Subject, seed: int, index: int, count: int, singly: bool, kept: int
) -> dict[str, Any]:
    rng, system = np.random.default_rng([CERTIFICATE, seed, index]), subject.system
    with seeded_system(system, seed_from(rng)):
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
        "failures": int(system.failures(record).sum()),
        "successes": int(record.succeeded.any(0).sum()),
        "each": (extremes.worst > 0).sum(0),
        "worst": extremes.worst.max(0),
        "evidence": Evidence.of(scenarios, record, extremes, kept),
    }


def certify(
    workers: Workers[Subject],
    episodes: int,
    risk: float,
    confidence: float,
    seed: int,
    singly: bool,
) -> dict[str, Any]:
    """`singly` draws each start by its own call. `certified` says only that the bound is met."""
    subject = workers.shared
    width = subject.system.start(1, np.random.default_rng(0)).size
    size = subject.system.config.clock.episode_steps * width
    batch = max(
        1, min(_ENVIRONMENTS if subject.system.seeded_starts else _BATCH, _BATCH_NUMBERS // size)
    )
    kept = episodes_to_check(subject.system, episodes)
    jobs = (
        (seed, index, min(batch, episodes - done), singly, kept)
        for index, done in enumerate(range(0, episodes, batch))
    )
    totals: dict[str, Any] = {}
    worst = np.full(subject.task.constraints, -np.inf)
    with tqdm(desc="certificate", total=episodes, unit="episode", disable=None) as bar:
        for counts in workers.map(_run_batch, jobs):
            worst = np.maximum(worst, counts.pop("worst"))
            totals = {name: totals[name] + it for name, it in counts.items()} if totals else counts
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
