"""A search for the worst episode, by subset simulation (Au and Beck, 2001) over a task's draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri
from tqdm import tqdm

from epi_lightning.certificate._candidate import SEARCH, seed_from
from epi_lightning.verification.search._latent_space import BATCHES, LatentSpace, Run
from epi_lightning.verification.search._worst_case import Episode
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

FEWEST_EPISODES = 500
_RAREST = 1e-12  # the search goes no further into the tails
_GENERATIONS = 40  # of two batches; a budget that cannot pay for so many gets smaller batches
_KEPT = 0.2  # of the chains, at each level
_ACCEPTED = 0.4  # the share of moves that step sizes adapt towards
_MOST_GROUPS = 8
_TAIL_EVERY = 8  # one generation in so many is drawn straight from the tails


@dataclass
class _Batch:
    scores: np.ndarray  # [n, constraints]: c in its scale, and infinite after any other fault
    worst: Episode

    @classmethod
    def of(cls, run: Run, scales: np.ndarray) -> "_Batch":
        extremes = run.scores.merged(len(scales))
        failed = extremes.diverged | extremes.out_of_bounds
        scores = np.where(failed[:, None], np.inf, extremes.worst / scales)
        return cls(scores, Episode.of(run, int(scores.max(1).argmax())))


def _run_batch(
    subject: Subject, space: LatentSpace, scales: np.ndarray, latents: np.ndarray, seed: int
) -> _Batch:
    return _Batch.of(space.run(subject.system, subject.policy, latents, seed), scales)


def _scales(pilot: Run, constraints: int) -> np.ndarray:
    """How much each constraint's worst value varies, which makes their units comparable."""
    worst = np.nan_to_num(pilot.scores.merged(constraints).worst, neginf=0.0)
    scales = np.maximum(worst.std(0), 1e-3 * np.abs(worst).mean(0))
    return np.where(scales > 0, scales, 1.0)


class _Chains:
    """Markov chains whose latents stay normal, given that their score is above a rising level."""

    def __init__(
        self, constraints: np.ndarray, latents: np.ndarray, scores: np.ndarray, moves: np.ndarray
    ) -> None:
        self._constraints, self._moves = constraints, moves
        self.latents, self.scores = latents, self._own(scores)
        self._level, self._chance = -np.inf, 1.0
        self._steps = np.full(len(moves), 0.6)
        self.risk = float((self.scores > 0).mean())

    def _own(self, scores: np.ndarray) -> np.ndarray:
        return scores[:, self._constraints].max(1)

    @property
    def finished(self) -> bool:
        return self._chance * _KEPT < _RAREST

    def raise_level(self, rng: np.random.Generator) -> None:
        level = np.quantile(self.scores, 1 - _KEPT, method="lower")
        if not (self.scores > level).any():  # a plateau: go on to it, and wander there
            level = self.scores[self.scores < level].max(initial=self._level)
        kept = np.flatnonzero(self.scores > level)
        if self.finished or not len(kept):
            return
        self._level, self._chance = level, self._chance * len(kept) / len(self.scores)
        rows = np.resize(rng.permutation(kept), len(self.scores))
        self.latents, self.scores = self.latents[rows], self.scores[rows]

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        """Crank-Nicolson steps, scaled by each latent's spread (Papaioannou et al., 2015)."""
        count, kinds = len(self.latents), len(self._moves)
        self._kind = np.where(rng.random(count) < 0.5, 0, rng.integers(kinds, size=count))
        spread = np.maximum(self.latents.std(0), 1e-9)
        step = np.minimum(self._steps[self._kind, None] * spread * self._moves[self._kind], 1.0)
        fresh = rng.standard_normal(step.shape)
        self._proposed = np.sqrt(1 - step**2) * self.latents + step * fresh
        return self._proposed

    def accept(self, scores: np.ndarray) -> None:
        scores = self._own(scores)
        accepted = scores > self._level
        self.latents[accepted], self.scores[accepted] = self._proposed[accepted], scores[accepted]
        for kind in np.unique(self._kind):
            surplus = accepted[self._kind == kind].mean() - _ACCEPTED
            self._steps[kind] = np.clip(self._steps[kind] * math.exp(1.5 * surplus), 1e-6, 10.0)
        if self._level <= 0:
            self.risk = self._chance * float((self.scores > 0).mean())


def _moves(space: LatentSpace) -> np.ndarray:
    """Which latents move together [kinds, size]: all that act smoothly, or one stage's.

    A seed has no neighbours, so its step is infinite.
    """
    smooth = space.smooth_stages
    moves = [space.mask(*smooth)] * bool(smooth) + list(map(space.mask, smooth))
    seeds = [np.where(space.mask(it), np.inf, 0.0) for it in space.columns if it not in smooth]
    return np.array(moves + seeds, dtype=float)


def _from_the_tails(space: LatentSpace, count: int, rng: np.random.Generator) -> np.ndarray:
    """Ordinary latents with a few made rare, for a cliff that no slope leads to."""
    latents = rng.standard_normal((count, space.size))
    smooth = space.smooth_stages
    stages = [np.flatnonzero(space.mask(it)) for it in smooth + ["start"] * ("start" in smooth)]
    for row in latents if stages else ():
        columns = stages[rng.integers(len(stages))]
        chosen = rng.permutation(columns)[: round((len(columns) + 0.49) ** rng.random())]
        radius = np.sqrt(chdtri(len(chosen), _RAREST ** rng.uniform(0.2, 1.0)))
        row[chosen] *= radius / np.linalg.norm(row[chosen])
    return latents


class Search:
    """Each constraint has chains of its own, so that a near one does not hide a steep one."""

    def __init__(self, workers: Workers[Subject], budget: int, seed: int) -> None:
        self._workers, self._budget = workers, budget
        self._rng, subject = np.random.default_rng([SEARCH, seed]), workers.shared
        self._space, pilot = LatentSpace.of(subject.system, subject.policy, seed_from(self._rng))
        self.scales = _scales(pilot, subject.task.constraints)
        self._groups: list[_Chains] = []
        self._episodes = 0
        self._first_violation: int | None = None
        self._greatest = np.full(len(self.scales), -np.inf)
        self._best = -np.inf
        self._take(_Batch.of(pilot, self.scales))

    def _take(self, batch: _Batch) -> None:
        each = batch.scores.max(1)
        if self._episodes == 0 or each.max() > self._best:
            self._best, self.worst = each.max(), batch.worst
        if self._first_violation is None and each.max() > 0:
            self._first_violation = self._episodes + int((each > 0).argmax()) + 1
        self._episodes += len(each)
        finite = np.where(np.isfinite(batch.scores), batch.scores, -np.inf)
        self._greatest = np.maximum(self._greatest, finite.max(0))

    def _score(self, latents: np.ndarray) -> np.ndarray:
        jobs = [(self._space, self.scales, it, seed_from(self._rng)) for it in np.split(latents, 2)]
        batches = list(self._workers.map(_run_batch, jobs))
        for batch in batches:
            self._take(batch)
        return np.concatenate([batch.scores for batch in batches])

    def _begin(self, size: int) -> None:
        latents = self._rng.standard_normal((size, self._space.size))
        scores, moves = self._score(latents), _moves(self._space)
        count = min(len(self.scales), _MOST_GROUPS)
        nearest = np.argsort(-scores.max(0))
        self._groups = [
            _Chains(nearest[index::count], latents[rows], scores[rows], moves)
            for index, rows in enumerate(np.array_split(np.arange(size), count))
        ]

    def _move(self, rise: bool) -> None:
        for group in self._groups * rise:
            group.raise_level(self._rng)
        proposals = [group.propose(self._rng) for group in self._groups]
        scores = self._score(np.concatenate(proposals))
        parts = np.split(scores, np.cumsum(list(map(len, proposals)))[:-1])
        for group, part in zip(self._groups, parts, strict=True):
            group.accept(part)

    def _generations(self) -> Iterator[None]:
        affordable = [size for size in BATCHES if 2 * size * _GENERATIONS <= self._budget]
        size = 2 * (BATCHES[0] if self._space.seeded else max(affordable, default=BATCHES[0]))
        count = (self._budget - self._episodes) // size
        each_level, moved = max(2, round(2 * count / _GENERATIONS)), 0
        self._begin(size)
        yield
        for generation in range(1, count):
            if generation % _TAIL_EVERY == 1:
                self._score(_from_the_tails(self._space, size, self._rng))
            else:
                self._move(rise=moved % each_level == 0)
                moved += 1
            yield

    def run(self) -> dict[str, Any]:
        """`estimated_risk` is the likeliest constraint's, and None if no chain violated it."""
        if self._space.size:  # otherwise every episode is the same
            with tqdm(desc="worst case", total=self._budget, unit="episode", disable=None) as bar:
                for _ in self._generations():
                    bar.update(self._episodes - bar.n)
                bar.total = bar.n
        greatest = self._greatest * self.scales
        return {
            "episodes": self._episodes,
            "first_violation": self._first_violation,
            "estimated_risk": max((group.risk for group in self._groups), default=0.0) or None,
            "least_clearances": [-float(it) + 0.0 if np.isfinite(it) else None for it in greatest],
        }
