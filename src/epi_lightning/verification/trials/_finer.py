"""A check of the simulator: some of the certificate's episodes again, far more finely."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import extended
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._system import Outcome, System
from epi_lightning.systems.ode._task import ODE
from epi_lightning.verification.trials._trials import (
    FINER,
    Extremes,
    Subject,
    seed_from,
    seeded_system,
)
from epi_lightning.verification.trials._workers import Workers

# An episode of few intervals has each of them cut more often, for about this many in all.
_STEPS, _PIECES = 256, 2048
_MOST_STEPS, _MOST_PIECES = 64, 512  # in an interval
_LEAST_PARTS = 8  # of an interval
_PARTS_OF_A_TICK = 4
_BATCH_NUMBERS = 250_000  # states in the pieces of one interval, which bounds a worker's memory


def episodes_to_check(system: System, episodes: int) -> int:
    """None of an environment, or of a model that takes only whole steps."""
    if system.takes_whole_steps:
        return 0
    share, least = (12, 64) if isinstance(system, ODE) else (48, 4 if system.team else 16)
    return min(episodes, max(least, min(episodes // share, 4096)))


def _in_parts(
    system: System,
    parts: int,
    physics: np.ndarray,
    action: np.ndarray,
    dt: np.ndarray,
    rng: np.random.Generator,
) -> Outcome:
    # Each episode is cut at times of its own, so that together they see more.
    phase = 0.05 + 0.9 * (np.arange(1, len(dt) + 1) * (5**0.5 - 1) / 2 % 1)
    edges = ((np.arange(parts + 2)[:, None] - phase) / parts).clip(0, 1)
    whole, sound = None, np.ones(len(dt), dtype=bool)
    for share in np.diff(edges, axis=0):
        piece = system.advance(physics, action, share * dt, rng)
        piece.cost_rate = piece.cost_rate * share
        whole = piece if whole is None else extended(system, whole, piece, sound)
        sound = sound & ~np.asarray(piece.unstable)
        physics = np.where(sound[:, None], whole.physics, physics)
    assert whole is not None
    return whole


def _finer(system: System) -> tuple[System, int]:
    """It, and how many episodes it can take at once."""
    fine, clock = system.finer(), system.config.clock
    steps = min(_STEPS // clock.episode_steps, _MOST_STEPS)
    if isinstance(fine, ODE) and fine.integrated:
        usual = fine.simulator.integrator
        pieces = max(usual.least_pieces, min(_PIECES // clock.episode_steps, _MOST_PIECES))
        steps = max(usual.least_steps, steps)
        fine = fine.with_integrator(replace(usual, least_steps=steps, least_pieces=pieces))
        return fine, max(1, min(256, _BATCH_NUMBERS // (pieces * fine.size)))
    parts = max(_LEAST_PARTS, steps * hasattr(system, "user"))
    if system.tick:
        parts = max(parts, math.ceil(_PARTS_OF_A_TICK * clock.mean_interval / system.tick))
    return fine.altered(advance=partial(_in_parts, fine, parts)), 64


def _compare(subject: Subject, scenarios: Scenarios, seed: int, index: int) -> np.ndarray:
    """[n, constraints + 1]: what only the finer run violates, and last whether only it diverges."""

    def run(system: System) -> Extremes:
        rng = np.random.default_rng([FINER, seed, index])
        with seeded_system(subject.system, seed_from(rng)):
            record = record_episodes(system, subject.policy, len(scenarios), rng, scenarios)
        return Extremes.of(record, subject.task.constraints)

    fine = run(_finer(subject.system)[0])
    found = np.c_[fine.worst > 0, fine.diverged]
    # The usual run is repeated too, so that both have the same noise.
    return found & ~run(subject.system).unsafe[:, None] if found.any() else found


def check_simulator(workers: Workers[Subject], scenarios: Scenarios, seed: int) -> dict[str, Any]:
    batch = _finer(workers.shared.system)[1]
    shares = np.array_split(np.arange(len(scenarios)), math.ceil(len(scenarios) / batch))
    jobs = ((scenarios[rows], seed, index) for index, rows in enumerate(shares))
    found = np.concatenate(list(workers.map(_compare, jobs)))
    names = zip(workers.shared.task.constraint_names, np.any(found, axis=0), strict=False)
    return {
        "episodes": len(found),
        "disagreements": int(found.any(-1).sum()),
        "diverged": int(found[:, -1].sum()),
        "constraints": [name for name, broken in names if broken],
    }
