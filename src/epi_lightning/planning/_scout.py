"""Looks for a far better manoeuvre than a policy's, and teaches it to a new policy."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning.networks._policy import Policy
from epi_lightning.networks._soap import SOAP
from epi_lightning.planning._ilqr import Plans, refine, times, transfer
from epi_lightning.planning._problem import ControlProblem, mean_rate
from epi_lightning.planning._sampling import sampled_plan

_WORTHWHILE = 0.3  # deviations of l that a manoeuvre must save, on average over an episode
_PLAN_ROUNDS, _FAMILY_ROUNDS = 6, 10
_STRAGGLER = 0.1  # deviations of l behind the best tenth of the plans, which teach
_TAUGHT = 0.75  # of each plan. Near its end a plan stops caring, which a policy never may.
_TUBE = 0.3  # deviations of the state around the plans, over which the pupil learns
_PUPILS = 3  # at the most, until one follows the plans from every start
_STEPS, _MINIBATCH, _RATE = 4000, 256, 1e-2

Observe = Callable[[Tensor], Tensor]


def _imitate(pupil: Policy, plans: Plans, observe: Observe, generator: torch.Generator) -> Policy:
    taught = max(1, int(_TAUGHT * len(plans.dt)))
    state, action, dt, gain = (column[:taught].flatten(0, 1) for column in vars(plans).values())
    pupil.normaliser.start_from(observe(state))
    optimiser, width = SOAP(pupil.parameters(), _RATE), _TUBE * state.std(0, correction=0)
    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        rows = torch.randint(len(state), (_MINIBATCH,), generator=generator)
        off = width * torch.randn(_MINIBATCH, len(width), generator=generator)
        off *= torch.rand(_MINIBATCH, 1, generator=generator)
        wanted = action[rows] + times(gain[rows], off)
        with torch.enable_grad():
            given = pupil.mean(pupil.features(observe(state[rows] + off), dt[rows])).flatten(1)
            # Any action well past its bound is as good as another.
            saturated = wanted.sign() * (given.detach() * wanted.sign()).clamp(1.05, 2.0)
            wanted = torch.where(wanted.abs() < 1, wanted, saturated)
            optimiser.zero_grad()
            functional.smooth_l1_loss(given, wanted, beta=0.1).backward()
        optimiser.step()
    return pupil


def _leaders(problem: ControlProblem, plans: Plans) -> Plans:
    merits = problem.merit(plans.states, plans.actions, plans.dt)
    good = merits.isfinite() & (merits <= merits.sort().values[len(merits) // 10] + _STRAGGLER)
    return Plans(*(column[:, good] for column in vars(plans).values()))


@torch.no_grad()
def scout(
    problem: ControlProblem,
    policy: Policy,
    new_policy: Callable[[], Policy],
    observe: Observe,
    starts: Tensor,
    dt: Tensor,
    generator: torch.Generator,
) -> tuple[float, Policy] | None:
    """A policy that beats `policy` from `starts` [n, d] on the clocks `dt`, and by how much."""

    def follow(actors: Policy) -> tuple[Tensor, Tensor]:
        return problem.roll(starts, lambda step, x: actors(observe(x), dt[step]).flatten(1), dt)

    def cost(states: Tensor, actions: Tensor, clocks: Tensor = dt) -> Tensor:
        return mean_rate(problem.cost(states[1:], actions), clocks)

    def is_mostly_safe(states: Tensor) -> bool:
        return bool((problem.c(states[1:]) <= 0).all(-1).all(0).float().mean() >= 0.5)

    own = follow(policy)
    typical = int(cost(*own).argsort()[len(starts) // 2])
    even = torch.full_like(dt[:, :1], float(dt.mean()))
    sampled = sampled_plan(problem, starts[typical], even, generator)
    if not cost(*sampled, even) < cost(*own)[typical] - _WORTHWHILE:
        return None

    problem = problem.in_units_of(*sampled)
    plan = refine(problem, *sampled, even, _PLAN_ROUNDS)
    plans = refine(problem, *transfer(problem, plan, starts, dt), dt, _FAMILY_ROUNDS)
    if not (plans := _leaders(problem, plans)).dt.numel():
        return None

    before, best, wanted = cost(*own), None, problem.merit(*own, dt).median()
    for _ in range(_PUPILS):
        pupil = _imitate(new_policy(), plans, observe, generator)
        theirs = follow(pupil)
        merits = problem.merit(*theirs, dt)
        cheaper = (before - cost(*theirs)).nan_to_num().quantile(0.4) > _WORTHWHILE
        # However badly an episode fails, it counts as one failure.
        gain = float((before.median() - merits).relu().mean())
        # The small steps that follow could not make such a pupil safe.
        is_reckless = is_mostly_safe(own[0]) and not is_mostly_safe(theirs[0])
        is_better = cheaper and merits.median() < wanted and not is_reckless
        if is_better and not (best and best[0] > gain):
            best = gain, pupil
            if (merits < merits.median() + _WORTHWHILE).all():
                break
    return best
