"""The episodes of a certificate, run in batches and counted."""

from typing import Any

import numpy as np
from tqdm import tqdm

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.verification.trials._bound import Plan
from epi_lightning.verification.trials._evidence import Evidence
from epi_lightning.verification.trials._finer import episodes_to_check
from epi_lightning.verification.trials._trials import (
    CERTIFICATE,
    LONG_RUN,
    Extremes,
    Subject,
    finite_or_none,
    prolonged,
    seed_from,
    seeded_system,
)
from epi_lightning.verification.trials._workers import Workers

_BATCH = 500
_ENVIRONMENTS = 100  # where each episode of a batch needs a copy of one
_BATCH_NUMBERS = 4_000_000  # of recorded physics, which bounds a worker's memory


def _run_batch(
    subject: Subject, plan: Plan, index: int, count: int, singly: bool, kept: int
) -> dict[str, Any]:
    rng = np.random.default_rng([CERTIFICATE, plan.seed, index, plan.stream])
    system = subject.system
    with seeded_system(system, seed_from(rng)):
        sizes = [1] * count if singly else [count]
        scenarios = Scenarios.join(*(draw_scenarios(system, size, rng) for size in sizes))
        if subject.task.endless:
            scenarios = prolonged(scenarios, system, rng)
        record = record_episodes(system, subject.policy, count, rng, scenarios)
    extremes = Extremes.of(record, subject.task.constraints)
    of_agents = {}
    if subject.task.team:
        unsafe = (Extremes.of(record).worst > 0) | extremes.diverged[:, None]
        of_agents = {"agents": unsafe.size, "unsafe_agents": int(unsafe.sum())}
    return of_agents | {
        "episodes": count,
        "violations": int(extremes.unsafe.sum()),
        "diverged": int(extremes.diverged.sum()),
        "out_of_bounds": int(extremes.out_of_bounds.sum()),
        "failures": int(system.failures(record).sum()),
        "successes": int(record.succeeded.any(0).sum()),
        "each": (extremes.worst > 0).sum(0),
        "worst": extremes.worst.max(0),
        "evidence": Evidence.of(system, scenarios, record, extremes, kept),
    }


def count_violations(
    workers: Workers[Subject], plan: Plan, singly: bool = False
) -> tuple[dict[str, Any], Evidence]:
    """`singly` draws each start by its own call."""
    system, task = workers.shared.system, workers.shared.task
    steps = system.config.clock.episode_steps * (LONG_RUN if task.endless else 1)
    size = steps * system.start(1, np.random.default_rng(0)).size
    batch = max(
        1, min(_ENVIRONMENTS if task.kind == "environment" else _BATCH, _BATCH_NUMBERS // size)
    )
    kept = episodes_to_check(system, plan.episodes)
    jobs = (
        (plan, index, min(batch, plan.episodes - done), singly, kept)
        for index, done in enumerate(range(0, plan.episodes, batch))
    )
    totals: dict[str, Any] = {}
    worst = np.full(task.constraints, -np.inf)
    with tqdm(desc="certificate", total=plan.episodes, unit="episode", disable=None) as bar:
        for counts in workers.map(_run_batch, jobs):
            worst = np.maximum(worst, counts.pop("worst"))
            totals = {name: totals[name] + it for name, it in counts.items()} if totals else counts
            bar.set_postfix(violations=totals["violations"], refresh=False)
            bar.update(counts["episodes"])
    totals["constraints"] = [
        {"name": name, "violations": int(count), "least_clearance": finite_or_none(-value)}
        for name, count, value in zip(task.constraint_names, totals.pop("each"), worst, strict=True)
    ]
    return totals, totals.pop("evidence")
