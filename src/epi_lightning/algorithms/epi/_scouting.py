"""When and where the scout searches for a warm start, and the settings that follow one."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from epi_lightning._distributed import gather
from epi_lightning._errors import EpiError
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.dynamics._known import known_dynamics
from epi_lightning.planning._problem import ControlProblem
from epi_lightning.planning._scout import scout

_OCCASION = 0.52  # share of the run, by which the actors have stopped gaining
_FEWEST_ITERATIONS = 100  # a shorter run has not yet found the optimum that it would be stuck in
_STARTS = 64
_MOST_WORK = 300  # Runge-Kutta steps in an episode
_MOST_STATES = 32
_MOST_CHANCE = 0.3  # of a component's motion that f leaves unexplained: plans know nothing of it


def is_due(progress: float, stride: float) -> bool:
    passed = progress - stride / 2 < _OCCASION <= progress + stride / 2
    return passed and stride <= 1 / _FEWEST_ITERATIONS


def better_policy(
    algorithm: Algorithm, rollout: Rollout, constraint_unit: Tensor, state_unit: Tensor
) -> dict[str, Tensor] | None:
    """The weights of a policy with a far better manoeuvre, the same on every rank."""
    task, own = algorithm.task, None
    plannable = (
        not (task.installed or task.held_controls or algorithm.policy.blank_memory(1).numel())
        and not (task.control_levels or task.signals)
        and task.state_dim <= _MOST_STATES
        and not (task.finite_horizon or rollout.last[:-1].any())  # plans know nothing of ends
    )
    # A search reaches states that no episode does, where a user's equations may well raise.
    with suppress(EpiError, torch.linalg.LinAlgError):
        own = _search(algorithm, rollout, constraint_unit, state_unit) if plannable else None
    return max(filter(None, gather(own)), key=lambda find: find[0], default=(0.0, None))[1]


def _search(
    algorithm: Algorithm, rollout: Rollout, constraint_unit: Tensor, state_unit: Tensor
) -> tuple[float, dict[str, Tensor]] | None:
    """On the CPU, wherever training runs: a plan is a long chain of small steps."""
    known, policy = algorithm.known, deepcopy(algorithm.policy).cpu()
    assert known.observe and known.cost and known.constraint
    dynamics = known_dynamics(algorithm.task, known)
    columns = rollout.state, rollout.action, rollout.dt, rollout.next_state
    state, action, dt, reached = (column[:, -8:].flatten(0, 1).cpu() for column in columns)
    substeps = dynamics.steps_needed(state, action, dt)
    if substeps * len(rollout.dt) > _MOST_WORK:
        return None
    missed = (dynamics.advance(state, action, dt, substeps) - reached).abs().median(0).values
    if (missed > _MOST_CHANCE * (reached - state).abs().mean(0)).any():
        return None
    cost_unit = rollout.cost_rate.std(0).median() + 1e-30
    units = cost_unit.cpu(), constraint_unit.cpu(), state_unit.cpu()
    terms = dynamics, known.cost, known.constraint
    problem = ControlProblem(*terms, *units, policy.used.flatten(), substeps)
    episodes = rollout.state[0, -_STARTS:].cpu(), rollout.dt[:, -_STARTS:].cpu()
    # A copy of the next iteration's, which a resumed run must find unused.
    generator = torch.Generator().set_state(algorithm.generator.get_state())
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.set_state(generator.get_state())  # for new weights
        found = scout(problem, policy, algorithm.make_policy, known.observe, *episodes, generator)
    return found and (found[0], found[1].state_dict())


def after_warm_start(config: EPIConfig) -> EPIConfig:
    """A scouted manoeuvre is near its optimum, and one bold step loses it."""
    return replace(
        config,
        actor_rate=min(config.actor_rate, 3e-4),
        action_step=min(config.action_step, 0.008),
        final_step=0.3,
        momentum=0.0,
        # Noise that lasts keeps the manoeuvre away from where it would fail.
        noise_start=min(config.noise_start, 0.06),
        noise_end=min(config.noise_end or 0.03, 0.03),
        safety_start=0.0,
        safety_end=0.0,
        # Pressed harder, the actors drop the manoeuvre and violate more.
        constraint_weight=config.constraint_weight / 5,
        tail_weight=min(config.tail_weight, 1.0),
        max_margin=min(config.max_margin, max(config.margin, 0.1)),
    )
