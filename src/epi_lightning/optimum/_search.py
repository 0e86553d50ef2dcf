"""The least safe cost from each start: solve from many guesses, replay, and mend what differs."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from tqdm import tqdm

from epi_lightning._spec import Scenarios
from epi_lightning.optimum._collocation import Collocation, Path, Plan
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._replay import constraint_sizes, paths_of, replay, tracking_gains
from epi_lightning.optimum._units import Units
from epi_lightning.systems.core._system import Record, System

TOLERANCE = 1e-4  # of a constraint's greatest magnitude in the episode, by which it may be broken

_ALIKE = 1e-3  # relative: costs that are closer belong to one optimum
_COARSE = 5e-3  # of a constraint's size: a plan that misses more gets more pieces, not a back-off
_MOST_PIECES = 16
_MENDINGS = 8
_TRIED = 3  # of a start's distinct plans, the best first, until one proves safe
_MORE_GUESSES = 2  # for each start, where there is more than one optimum
_BORROWED = 2  # other starts whose best plan is a guess, in each of two passes
_KNOTS = 7  # of a random control


@dataclass
class Optimum:
    """The best safe replay from one start. Its cost is NaN where there is none."""

    cost: float = np.nan
    converged: bool = False
    ended_early: bool = False  # whether `terminated` put an end to some plan


def optimal_costs(system: System, scenarios: Scenarios, policy: Record | None = None) -> np.ndarray:
    """[n] local optima of the ideal plant with the future known; NaN where nothing safe was found.

    `policy` is a record of the same scenarios, whose paths are then among the guesses.
    """
    return np.array([it.cost for it in find_optima(IdealPlant(system), scenarios, policy)])


def find_optima(plant: IdealPlant, scenarios: Scenarios, policy: Record | None) -> list[Optimum]:
    with (
        tqdm(desc="optimum", total=0, unit="solve", disable=None) as bar,
        np.errstate(all="ignore"),
    ):
        search = _Search(plant, scenarios, bar)
        search.explore(policy)
        return search.settle()


def _alike(one: float, other: float) -> bool:
    return abs(one - other) <= _ALIKE * max(abs(one), abs(other))


class _Search:
    def __init__(self, plant: IdealPlant, scenarios: Scenarios, bar: tqdm) -> None:
        self.plant, self.scenarios, self.bar = plant, scenarios, bar
        self.units, self.steps = Units.of(plant), scenarios.intervals.shape[1]
        self.problem = cache(partial(Collocation, plant, self.units, self.steps))
        self.rng, self.starts = np.random.default_rng(0), range(len(scenarios))
        self.plans: list[list[Plan]] = [[] for _ in self.starts]  # distinct, and the best first
        self.optima = [Optimum() for _ in self.starts]

    def solve(self, jobs: list[tuple[int, Path, int, np.ndarray | None]]) -> list[tuple[int, Plan]]:
        """Each job is a start, a guess, the pieces and a back-off. It gives the feasible plans."""
        self.bar.total += len(jobs)
        found = []
        for start, guess, pieces, back_off in jobs:
            plan = self.problem(pieces).solve(self.scenarios[start : start + 1], guess, back_off)
            found += [(start, plan)] * plan.feasible
            self.bar.update()
        return found

    def attempt(self, guesses: list[tuple[int, Path]], pieces: int = 1, warm: bool = False) -> None:
        back_off = np.zeros((self.steps, self.plant.constraints)) if warm else None
        for start, plan in self.solve([(*it, pieces, back_off) for it in guesses]):
            own = self.plans[start]
            twins = [it for it in own if _alike(it.cost, plan.cost)]
            best = min([*twins, plan], key=lambda it: (not it.converged, it.cost))
            others = [it for it in own if not _alike(it.cost, plan.cost)]
            self.plans[start] = sorted([*others, best], key=lambda it: it.cost)

    def resting(self, start: int, reach: float) -> Path:
        """The state stays at its start, under a random control."""
        knots = self.rng.uniform(-reach, reach, (_KNOTS, self.plant.controls.count))
        control = Path(knots, knots, np.linspace(0, self.steps, _KNOTS))
        x = self.scenarios.physics[start : start + 1, : self.plant.size]
        # Off the start by a little, where a norm or a root may have no slope.
        x = x + 1e-4 * self.units.state * self.rng.random(x.shape)
        return Path(control.at(np.arange(self.steps)), x, np.zeros(1))

    def wandering(self) -> list[tuple[int, Path]]:
        """Where a random control takes the plant."""
        record = replay(self.plant, self.scenarios, [self.resting(it, 0.7) for it in self.starts])
        return list(enumerate(paths_of(self.plant, record, self.steps)))

    def explore(self, policy: Record | None) -> None:
        if policy is not None:
            self.attempt(list(enumerate(paths_of(self.plant, policy, self.steps))), warm=True)
        self.attempt([(it, self.resting(it, 0.1)) for it in self.starts] + self.wandering())
        if all(len(own) == 1 for own in self.plans):
            return
        for _ in range(_MORE_GUESSES):
            self.attempt(self.wandering())
        for _ in range(2):
            self.attempt(self.borrowed(), warm=True)
        lost = [it for it in self.starts if not self.plans[it]]
        self.attempt([(it, self.resting(it, 0.1)) for it in lost], pieces=4)

    def borrowed(self) -> list[tuple[int, Path]]:
        """The best plans of other starts: the cheapest, and some by chance."""
        solved = [it for it in self.starts if self.plans[it]]
        solved.sort(key=lambda it: self.plans[it][0].cost)
        guesses: list[tuple[int, Path]] = []
        for start in self.starts:
            others = [it for it in solved if it != start]
            chosen = [*others[:1], *self.rng.permutation(others[1:])][:_BORROWED]
            guesses += [(start, self.plans[it][0]) for it in chosen]
        return guesses

    def settle(self) -> list[Optimum]:
        for rank in range(_TRIED):
            plans = [
                (start, own[rank])
                for start, own in enumerate(self.plans)
                if rank < len(own) and not self.optima[start].cost <= own[rank].cost
            ]
            for mending in range(_MENDINGS + 1):
                jobs = self.judge(plans) if plans else []
                plans = self.solve(jobs) if mending < _MENDINGS else []
        return self.optima

    def judge(
        self, plans: list[tuple[int, Plan]]
    ) -> list[tuple[int, Path, int, np.ndarray | None]]:
        """Keeps the safe replays, and gives the jobs that would bring plan and replay together."""
        starts, gains, jobs = np.array([start for start, _ in plans]), [], []
        for start, plan in plans:
            slopes = self.problem(plan.pieces).linearised(self.scenarios[start : start + 1], plan)
            gains.append(tracking_gains(slopes, plan.actions, self.units))
        record = replay(self.plant, self.scenarios[starts], [it for _, it in plans], gains)
        sizes = constraint_sizes(self.plant, record)
        for index, (start, plan) in enumerate(plans):
            optimum, cost, size = self.optima[start], float(record.cost[index]), sizes[index]
            failed, diverged = record.terminated[:, index].any(), record.unstable[:, index].any()
            optimum.ended_early |= bool(failed)
            whole = not (failed or diverged) and np.isfinite(cost)
            c = record.constraint[:, index]
            safe = whole and bool((c <= TOLERANCE * size).all())
            if safe and not optimum.cost <= cost:
                optimum.cost, optimum.converged = cost, plan.converged
            missed = np.zeros_like(plan.worst)
            if whole:
                missed = np.nan_to_num(c - plan.worst, posinf=0).clip(0)
                missed *= (c > -_COARSE * size) | (plan.back_off > 0)
            coarse = not (whole and _alike(cost, plan.cost)) or (missed > _COARSE * size).any()
            if coarse and plan.pieces < (2 if failed else _MOST_PIECES):
                jobs.append((start, plan, 2 * plan.pieces, 0 * missed))
            elif whole and not safe:
                back_off = np.maximum(plan.back_off, missed + (c > 0) * TOLERANCE * size / 2)
                jobs.append((start, plan, plan.pieces, back_off))
        return jobs
