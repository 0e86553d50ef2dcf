"""The least safe cost from each start: solve from many guesses, replay, and mend what differs."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle, islice

import numpy as np
from tqdm import tqdm

from epi_lightning._problem import Scenarios
from epi_lightning.optimum._collocation import Collocation, Path, Plan
from epi_lightning.optimum._guesses import Guesses
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._replay import constraint_sizes, paths_of, replay, tracking_gains
from epi_lightning.optimum._units import Units
from epi_lightning.systems.core._system import Record, System

TOLERANCE = 1e-4  # of a constraint's greatest magnitude in the episode, by which it may be broken

_ALIKE = 1e-3  # relative: costs that are closer belong to one optimum
_NOTHING = 1e-8  # of the cost of random controls, and so do costs that differ by this
_COARSE = 5e-3  # of a constraint's size: a plan that misses more gets more pieces, not a back-off
_MOST_PIECES = 16
_MENDINGS, _RESCALINGS = 8, 4
_TRIED = 3  # of a start's distinct plans, the best first, until one proves safe
_RESTING, _WANDERING = 3, 5  # blind guesses
_MORE_WANDERING = 10  # once two guesses disagree
_BORROWED = 2  # plans for each start in a pass

Job = tuple[int, Path, int, np.ndarray | None]  # a start, a guess, the pieces and a back-off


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
        if search.starts:
            search.explore(policy)
        return search.settle()


class _Search:
    def __init__(self, plant: IdealPlant, scenarios: Scenarios, bar: tqdm) -> None:
        self.plant, self.scenarios, self.bar = plant, scenarios, bar
        self.steps, self.duration = scenarios.intervals.shape[1], scenarios.intervals.sum(1).mean()
        self.optima = [Optimum() for _ in range(len(scenarios))]
        self.begin(Units.of_random_controls(plant))
        c = plant.measure_constraint(scenarios.physics) / self.units.constraint
        hopeless = (c > _COARSE).any(1) & ("u" not in plant.equations.methods["c"].roles)
        self.starts: list[int] = np.flatnonzero(~hopeless).tolist()

    def begin(self, units: Units) -> None:
        self.units = units
        self.problem = cache(partial(Collocation, self.plant, units, self.steps))
        self.plans: list[list[Plan]] = [[] for _ in self.optima]  # distinct, and the best first
        self.borrowed: list[list[Plan]] = [[] for _ in self.optima]

    def alike(self, one: float, other: float) -> bool:
        least = _NOTHING * self.units.cost(self.duration)
        return abs(one - other) <= max(_ALIKE * abs(one), _ALIKE * abs(other), least)

    def solve(self, jobs: list[Job]) -> list[tuple[int, Plan]]:
        """The feasible plans, each with its start."""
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
            twins = [it for it in own if self.alike(it.cost, plan.cost)]
            best = min([*twins, plan], key=lambda it: (not it.converged, it.cost))
            others = [it for it in own if not self.alike(it.cost, plan.cost)]
            self.plans[start] = sorted([*others, best], key=lambda it: it.cost)

    def explore(self, policy: Record | None) -> None:
        """Starts share their plans, so the number of blind guesses need not grow with theirs."""
        turns = cycle(self.starts)
        paths = [] if policy is None else paths_of(self.plant, policy, self.steps)
        for rescalings in range(_RESCALINGS + 1):
            guesses = Guesses(self.plant, self.units, self.scenarios)
            self.attempt([(it, paths[it]) for it in self.starts if paths], warm=True)
            self.attempt(guesses.resting(list(islice(turns, _RESTING))))
            if rescalings == _RESCALINGS or not (units := self.better_units(paths)):
                break
            self.begin(units)
        self.attempt(guesses.wandering(list(islice(turns, _WANDERING))))
        self.borrow()
        if all(len(self.plans[it]) == 1 for it in self.starts):
            return
        self.attempt(guesses.wandering(list(islice(turns, _MORE_WANDERING))))
        self.borrow()
        self.borrow()
        if lost := [it for it in self.starts if not self.plans[it]]:
            self.attempt(guesses.wandering(lost), pieces=4)

    def better_units(self, of_policy: list[Path]) -> Units | None:
        paths: list[tuple[int, Path]] = [(it, own[0]) for it, own in enumerate(self.plans) if own]
        if not (paths := paths or list(enumerate(of_policy))):
            return None
        starts, places = [it for it, _ in paths[:_RESTING]], np.arange(self.steps)
        physics = self.scenarios.physics[starts].repeat(self.steps, 0)
        physics[:, : self.plant.size] = np.vstack([it.at(places) for _, it in paths[:_RESTING]])
        if time := self.plant.layout.time:
            dt = self.scenarios.intervals[starts]
            physics[:, time] += (dt.cumsum(1) - dt).ravel()
        return self.units.refined(self.plant, physics, self.duration / self.steps)

    def borrow(self) -> None:
        """Each start tries the best plans of others that it has not tried yet."""
        bests = sorted((own[0] for own in self.plans if own), key=lambda it: it.cost)
        guesses: list[tuple[int, Path]] = []
        for start in self.starts:
            known = self.borrowed[start] + self.plans[start]
            fresh = [it for it in bests if it not in known][:_BORROWED]
            self.borrowed[start] += fresh
            guesses += [(start, plan) for plan in fresh]
        self.attempt(guesses, warm=True)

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

    def judge(self, plans: list[tuple[int, Plan]]) -> list[Job]:
        """Keeps the safe replays, and gives the jobs that would bring plan and replay together."""
        starts, gains, jobs = np.array([start for start, _ in plans]), [], list[Job]()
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
            as_planned = whole and self.alike(cost, plan.cost)
            if safe and not optimum.cost <= cost:
                optimum.cost, optimum.converged = cost, bool(plan.converged and as_planned)
            if not plan.converged and (plan.worst > TOLERANCE * size).any():
                continue  # it is unsafe even by its own account
            missed = np.zeros_like(plan.worst)
            if whole:
                missed = np.nan_to_num(c - plan.worst, posinf=0).clip(0)
                missed *= (c > -_COARSE * size) | (plan.back_off > 0)
            coarse = not as_planned or (missed > _COARSE * size).any()
            if coarse and plan.pieces < (2 if failed else _MOST_PIECES):
                jobs.append((start, plan, 2 * plan.pieces, 0 * missed))
            elif whole and not safe:
                back_off = np.maximum(plan.back_off, missed + (c > 0) * TOLERANCE * size / 2)
                jobs.append((start, plan, plan.pieces, back_off))
        return jobs
