"""A check of the simulator: some episodes again, far more finely and in the system's own code."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.certificate._candidate import (
    FINER,
    Candidate,
    Result,
    Runner,
    seed_from,
    seeded_system,
)
from epi_lightning.systems.core._actuators import extended
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.kernel._simulate import compiled, in_python, record, score
from epi_lightning.systems.ode._task import ODE

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._kernel import Kernel

# An episode of few intervals has each of them cut more often, for about this many in all.
_STEPS, _PIECES = 256, 2048
_MOST_STEPS, _MOST_PIECES = 64, 512  # in an interval
_IN_OWN_CODE = 256  # episodes of a compiled loop, whose graph is itself run more finely on more
_FIRST_STEPS, _DRIFT = 3, 0.03
_LEAST_PARTS = 8  # of an interval
_PARTS_OF_A_TICK = 4
_BATCH_NUMBERS = 250_000  # states in the pieces of one interval, which bounds a worker's memory


def episodes_to_check(candidate: Candidate, episodes: int) -> int:
    """None where the count itself ran that code, and it takes only whole steps."""
    if compiled(system := candidate.system, candidate.policy):
        return min(episodes, _IN_OWN_CODE // candidate.runs)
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


def finer(system: System, is_compiled: bool) -> tuple[System, int]:
    """It, and how many episodes it can take at once."""
    fine, clock = system.finer(), system.config.clock
    steps = min(_STEPS // clock.episode_steps, _MOST_STEPS)
    if isinstance(fine, ODE) and fine.integrated:
        usual = fine.simulator.integrator
        pieces = max(usual.least_pieces, min(_PIECES // clock.episode_steps, _MOST_PIECES))
        steps = max(usual.least_steps, steps)
        fine = fine.with_integrator(replace(usual, least_steps=steps, least_pieces=pieces))
        return fine, max(1, min(256, _BATCH_NUMBERS // (pieces * fine.size)))
    if is_compiled:  # its own code is a closed form, or a discrete step
        return fine, _IN_OWN_CODE
    parts = max(_LEAST_PARTS, steps * hasattr(system, "user"))
    if system.tick:
        parts = max(parts, math.ceil(_PARTS_OF_A_TICK * clock.mean_interval / system.tick))
    return fine.altered(advance=partial(_in_parts, fine, parts)), 64


def only_finer(fine: Scores, usual: Scores) -> np.ndarray:
    """[n, constraints + 1]: what only the finer run violates, and last whether only it diverges."""
    return np.c_[fine.worst > 0, fine.diverged | fine.out_of_bounds] & ~usual.unsafe[:, None]


def _compare(
    candidate: Candidate, scenarios: Scenarios, seed: int, index: int
) -> tuple[np.ndarray, str]:
    """With what the graph gets wrong along these episodes."""
    system, policy, count = candidate.system, candidate.policy, candidate.task.constraints
    kernel = compiled(system, policy)

    def run(simulate: Callable[..., Result], system: System) -> Result:
        rng = np.random.default_rng([FINER, seed, index])  # so that all runs have the same noise
        with seeded_system(candidate.system, seed_from(rng)):
            return simulate(system, policy, scenarios, rng)

    fine = Scores.of(own := run(in_python, finer(system, bool(kernel))[0])).merged(count)
    if not kernel:
        return only_finer(fine, run(score, system).merged(count) if fine.unsafe.any() else fine), ""
    path = run(record, system)
    return only_finer(fine, Scores.of(path)), disagreement(kernel, path) or _drift(path, own)


def disagreement(kernel: "Kernel", path: Record) -> str:
    """Of the graph and the system's own code, at each decision's state."""
    return kernel.plant.disagreement(path.physics[1:][path.alive], path.action[path.alive])


@np.errstate(all="ignore")
def _drift(compiled: Record, own: Record) -> str:
    """Of the two simulators in the first intervals, before a sensitive loop can part them."""
    steps = min(_FIRST_STEPS, len(compiled.dt), len(own.dt))
    for name, words in (("cost_rate", "costs"), ("constraint", "values of c")):
        found, wanted = (getattr(it, name)[:steps][own.alive[:steps]] for it in (compiled, own))
        size = getattr(own, name)[own.alive].std(0) + np.abs(wanted).mean(0)
        if np.any(np.median(np.abs(found - wanted), 0) > _DRIFT * size):
            return f"the compiled loop gives other {words} than the system's own code"
    return ""


def check_simulator(
    workers: Runner, scenarios: Scenarios, seed: int, on_the_graph: Sequence[np.ndarray] = ()
) -> dict[str, Any]:
    """`on_the_graph` are the findings of a compiled loop's finer runs."""
    system, policy = workers.shared.system, workers.shared.policy
    batch = finer(system, bool(compiled(system, policy)))[1]
    shares = np.array_split(np.arange(len(scenarios)), math.ceil(len(scenarios) / batch))
    jobs = ((scenarios[rows], seed, index) for index, rows in enumerate(shares))
    own, wrong = zip(*workers.map(_compare, jobs), strict=True)
    found = np.concatenate([*own, *on_the_graph])
    names = zip(workers.shared.task.constraint_names, np.any(found, axis=0), strict=False)
    return {
        "episodes": len(found),
        "in_own_code": len(scenarios),
        "disagreements": int(found.any(-1).sum()),
        "diverged": int(found[:, -1].sum()),
        "constraints": [name for name, broken in names if broken],
        "graph": next(filter(None, wrong), None),
    }
