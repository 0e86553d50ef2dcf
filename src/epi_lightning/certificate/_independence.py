"""Tests of what the bound assumes: that episodes are independent draws of one distribution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc
from scipy.stats import rankdata
from torch import Tensor

from epi_lightning.certificate._candidate import Candidate, Steady, generators_of, seeded_system
from epi_lightning.systems.core._actuators import draw_places
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._episodes import draw_scenarios, for_one_episode, record_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._generators import global_generators, positions
from epi_lightning.systems.external._task import Existing

BATCHES = 8  # that are compared
_AGENTS_DRAWN = 1024  # of a team, in a batch that tests its starts
_BY_CHANCE = 1e-9
_MOST_TIED = 0.8  # a figure that is more often the same is too lumpy for an analysis of variance

_SHARED_NOISE = (
    "The episodes of a batch share a random draw, so they are not independent. "
    "Draw noise for each row."
)
_REPEATED_NOISE = (
    "Every batch of episodes repeats the same random draws, so they are not independent. "
    "Do not seed a generator again with one fixed number."
)
_REPEATED_STARTS = (
    "The task gives the same starts whatever the seed, so its episodes are not independent. "
    "Draw them with the generator that `start` is given."
)


def _groups_differ(values: np.ndarray) -> bool:
    """An analysis of variance of [groups, members, figures]: more than their members explain?"""
    groups, members, _ = values.shape
    if min(groups, members) < 2:
        return False
    varying = values[..., np.ptp(values, axis=(0, 1)) > 0]
    between, within = members * varying.mean(1).var(0, ddof=1), varying.var(1, ddof=1).mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = fdtrc(groups - 1, groups * (members - 1), between / within)
    return bool((chance < _BY_CHANCE).any())


def dependence(figures: np.ndarray, lanes: int = 1) -> list[str]:
    """What `figures` [batches, episodes, k] show of it. `lanes` in a row are stepped together."""
    # In float32, since a row's place in its batch may change the last bits.
    flat = np.nan_to_num(figures).clip(-1e30, 1e30).astype(np.float32).reshape(-1, figures.shape[2])
    tied = np.array([np.unique(it, return_counts=True)[1].max() for it in flat.T]) / len(flat)
    ranks = rankdata(flat, axis=0).reshape(figures.shape)[..., tied <= _MOST_TIED]
    batches, size, count = ranks.shape
    if not count:
        return []
    together = ranks[:, : size - size % lanes].reshape(-1, lanes, count)
    shared = _groups_differ(ranks) or _groups_differ(together)
    repeated = batches > 1 and _groups_differ(ranks.swapaxes(0, 1))
    return [_SHARED_NOISE] * shared + [_REPEATED_NOISE] * repeated


@dataclass
class Draws:
    """How a task draws its episodes."""

    seeded: bool  # a seed decides them; forked workers would repeat any other source
    singly: bool  # a batch's starts share a draw, so each must be drawn by a call of its own
    faults: list[str]  # why episodes are not independent even so

    @classmethod
    def of(cls, candidate: Candidate) -> "Draws":
        system = candidate.system
        if isinstance(system, Existing):
            seeded, faults = system.examine_copies(_steps_of(system))
            return cls(seeded, False, faults)
        batches = _starts(system)
        repeated = bool(np.ptp(batches[0], axis=0).any() and (batches == batches[0]).all())
        size = batches.shape[1] // 2 + 1
        seeded, faults = _noise(candidate, size) if hasattr(system, "user") else (True, [])
        return cls(
            seeded and np.array_equal(_starts(system, 1)[0], batches[0]),
            _groups_differ(batches),
            [_REPEATED_STARTS] * repeated + faults,
        )


def _starts(system: System, batches: int = BATCHES) -> np.ndarray:
    """[batches, episodes, state], each batch from its own seed."""
    size = max(2, min(64, _AGENTS_DRAWN // system.constraints)) if system.team else 64

    def drawn(seed: int) -> np.ndarray:
        with seeded_system(system, seed):
            physics = system.start(size, np.random.default_rng(seed))
        return np.nan_to_num(system.state(physics), posinf=0.0, neginf=0.0)

    return np.stack([drawn(seed) for seed in range(batches)])


def drawn_singly(system: System) -> bool:
    """`Draws.singly` alone, which needs no episode."""
    return not isinstance(system, Existing) and _groups_differ(_starts(system))


def _steps_of(system: System) -> int:
    assert system.tick is not None
    intervals = draw_intervals(system.config.clock, 1, np.random.default_rng(0))
    return round(intervals.sum() / system.tick)


def _noise(candidate: Candidate, size: int) -> tuple[bool, list[str]]:
    """Runs one start many times, so that only the noise on the way tells episodes apart."""
    system = candidate.system
    generators = global_generators() + generators_of(system)
    with seeded_system(system, 0):
        one = draw_scenarios(system, 1, np.random.default_rng(0))
    one = replace(one, actuators=draw_places(system, 1, np.random.default_rng(0)))

    def run(seed: int, count: int) -> tuple[np.ndarray, list[bytes | None]]:
        """Each episode's figures, and where the generators that it used have got to."""
        rng, policy = np.random.default_rng(seed), for_one_episode(Steady(candidate.policy))
        before: list[bytes] = []

        def act(observation: Tensor, dt: Tensor) -> Tensor:
            before[:] = before or positions(generators)  # now that every start has been drawn
            return policy(observation, dt)

        with seeded_system(system, seed):
            system.start(size, rng)  # which may seed one again
            copies = one[np.zeros(count, dtype=int)]
            record = record_episodes(system, act, count, rng, copies)
            after = positions(generators)
        figures = np.c_[system.state(record.physics[-1]), record.constraint.max(0), record.cost]
        used = [last if first != last else None for first, last in zip(before, after, strict=True)]
        return np.nan_to_num(figures), used

    (first, used), (again, _) = run(1, size), run(1, size)
    seeded = np.array_equal(first, again)
    # A graph draws nothing, so all of its noise is our own.
    if seeded and not any(used) and (system.plant() or np.allclose(first, first[0], 1e-6, 0)):
        return True, []
    others = [run(seed, size) for seed in range(2, BATCHES + 1)]
    faults = dependence(np.stack([first, *(figures for figures, _ in others)]))
    if seeded and any(used):
        # These show even where the noise seldom matters.
        for fault, (_, theirs) in ((_SHARED_NOISE, run(1, size + 1)), (_REPEATED_NOISE, others[0])):
            faults += [fault] * bool(set(used) & set(theirs) - {None})
    return seeded, faults
