"""The episodes of a certificate, run in batches and counted. Each is known by its number."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from epi_lightning._distributed import own_rank
from epi_lightning._problem import Scenarios
from epi_lightning.certificate._bound import Plan, risk_bound
from epi_lightning.certificate._candidate import (
    CERTIFICATE,
    Candidate,
    Runner,
    finite_or_none,
    prolonged,
    seed_from,
    seeded_system,
)
from epi_lightning.certificate._evidence import MOST_QUARTERS, Evidence
from epi_lightning.certificate._finer import disagreement, episodes_to_check, finer, only_finer
from epi_lightning.systems.core._draws import completed, signal_numbers
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._noise import noise_sizes
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.kernel._simulate import compiled, record, score

_BATCH, _COMPILED_BATCH = 500, 2048
_COSTLY_BATCH = 100  # with contacts, or where each episode needs a copy of an environment
_BATCH_NUMBERS = 4_000_000  # of recorded physics and noise, which bounds a worker's memory
_NUMBERED = 64  # violating episodes
_FINER_SHARE, _MOST_FINER = 1 / 64, 8  # of a compiled loop's batches


def batch_size(candidate: Candidate) -> int:
    system, task = candidate.system, candidate.task
    physics = system.start(1, np.random.default_rng(0))
    most, size = (
        _COSTLY_BATCH if task.kind == "environment" or task.contacts else _BATCH,
        physics.size,
    )
    if compiled(system, candidate.policy):
        most, size = _COMPILED_BATCH, size + sum(noise_sizes(system, physics))
    numbers = system.config.clock.episode_steps * size + signal_numbers(system)
    return max(1, min(most, _BATCH_NUMBERS // (candidate.runs * numbers)))


@contextmanager
def _batch(
    candidate: Candidate, plan: Plan, singly: bool, index: int, size: int
) -> Iterator[tuple[Scenarios, np.random.Generator]]:
    """It is drawn whole, so that an episode is the same whichever others are run."""
    rng, system = (
        np.random.default_rng([CERTIFICATE, plan.seed, index, plan.stream]),
        candidate.system,
    )
    with seeded_system(system, seed_from(rng)):
        count, runs = 1 if singly else size, candidate.runs
        calls = (range(it, it + count) for it in range(index * size, (index + 1) * size, count))
        scenarios = Scenarios.join(
            *(draw_scenarios(system.held_out(runs, it), count, rng) for it in calls)
        )
        if candidate.task.endless:
            scenarios = prolonged(scenarios, system, rng)
        yield completed(system, scenarios, rng, bool(compiled(system, candidate.policy))), rng


def numbered(candidate: Candidate, plan: Plan, singly: bool, numbers: Sequence[int]) -> Scenarios:
    """The episodes of a test that have these rising numbers."""
    size, parts = batch_size(candidate), []
    batches, rows = np.divmod(numbers, size)
    for index in np.unique(batches).tolist():
        with _batch(candidate, plan, singly, index, size) as (scenarios, _):
            parts.append(scenarios[rows[batches == index]])
    return Scenarios.join(*parts)


def prepare(candidate: Candidate) -> None:
    """Compile its closed loop, if it has one."""
    system, rng = candidate.system, np.random.default_rng(0)
    if compiled(system, candidate.policy):
        score(system, candidate.policy, draw_scenarios(system, 1, rng), rng)


def _run_batch(
    candidate: Candidate, plan: Plan, singly: bool, index: int, size: int, kept: int
) -> dict[str, Any]:
    system, policy, task, path = candidate.system, candidate.policy, candidate.task, None
    with _batch(candidate, plan, singly, index, size) as (scenarios, rng):
        scenarios = scenarios[: plan.episodes - index * size]
        # Of a compiled loop's many episodes, a few show all that is asked of their paths.
        kernel, wrong = compiled(system, policy), ""
        if not kernel or index * size < (
            MOST_QUARTERS if task.kind != "built-in" or task.endless else 1
        ):
            each = Scores.of(path := record(system, policy, scenarios, rng))
            wrong = disagreement(kernel, path) if kernel else ""
        else:
            each = score(system, policy, scenarios, rng, candidate.threads)
    found, of_agents = each.merged(task.constraints), {}
    if task.team:
        unsafe = (each.worst > 0) | each.diverged[:, None]
        of_agents = {"agents": unsafe.size, "unsafe_agents": int(unsafe.sum())}
    failed = system.failures(path) if path else found.terminated & ~found.succeeded
    violating = index * size + np.flatnonzero(found.unsafe)
    return of_agents | {
        "episodes": len(scenarios),
        "violations": int(found.unsafe.sum()),
        "violating": violating.tolist(),
        "on_new_data": int((violating < system.held_out_windows(candidate.runs)).sum()),
        "diverged": int(found.diverged.sum()),
        "out_of_bounds": int(found.out_of_bounds.sum()),
        "failures": int(failed.sum()),
        "successes": int(found.succeeded.sum()),
        "graph": [wrong] * bool(wrong),
        "each": (found.worst > 0).sum(0),
        "worst": found.worst.max(0),
        "evidence": Evidence.of(system, scenarios, found, path, kept),
    }


def count_violations(
    workers: Runner, plan: Plan, singly: bool = False, enough: float = np.inf
) -> tuple[dict[str, Any], Evidence]:
    """`singly` draws each start by its own call. It stops once there are `enough` violations."""
    task, size = workers.shared.task, batch_size(workers.shared)
    kept = episodes_to_check(workers.shared, plan.episodes)
    jobs = ((plan, singly, index, size, kept) for index in range(math.ceil(plan.episodes / size)))
    totals: dict[str, Any] = {}
    worst, hidden = np.full(task.constraints, -np.inf), bool(own_rank()) or None
    with tqdm(
        desc="certificate",
        total=plan.episodes,
        unit="episode",
        disable=hidden,
        delay=1,
        leave=False,
    ) as bar:
        for counts in workers.map(_run_batch, jobs):
            worst = np.maximum(worst, counts.pop("worst"))
            totals = {name: totals[name] + it for name, it in counts.items()} if totals else counts
            del totals["violating"][_NUMBERED:]
            bound = risk_bound(totals["violations"], totals["episodes"], plan.attempt_confidence)
            bar.set_postfix(violations=totals["violations"], bound=bound, refresh=False)
            bar.update(counts["episodes"])
            if totals["violations"] >= enough or totals["graph"]:
                break
    totals["constraints"] = [
        {"name": name, "violations": int(count), "least_clearance": finite_or_none(-value)}
        for name, count, value in zip(task.constraint_names, totals.pop("each"), worst, strict=True)
    ]
    return totals, totals.pop("evidence")


def _run_finely(
    candidate: Candidate, plan: Plan, singly: bool, index: int, size: int
) -> np.ndarray:
    systems = finer(candidate.system, True)[0], candidate.system
    with _batch(candidate, plan, singly, index, size) as (scenarios, rng):
        scenarios = scenarios[: plan.episodes - index * size]
        return only_finer(
            *(score(it, candidate.policy, scenarios, rng, candidate.threads) for it in systems)
        )


def recount_finely(workers: Runner, plan: Plan, singly: bool) -> list[np.ndarray]:
    """The first batches of a compiled loop again, with far shorter steps, as in `only_finer`."""
    system, size = workers.shared.system, batch_size(workers.shared)
    if not compiled(system, workers.shared.policy) or system.finer() is system:
        return []
    count = min(int(_FINER_SHARE * plan.episodes / size), _MOST_FINER)
    return list(workers.map(_run_finely, ((plan, singly, index, size) for index in range(count))))
