"""The stage of a run in which the scout looks for a far better manoeuvre than the actors'."""

from contextlib import suppress
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import Tensor

from epi_lightning._distributed import gather
from epi_lightning._errors import EpiError
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.networks._known_dynamics import KnownDynamics
from epi_lightning.planning._problem import ControlProblem
from epi_lightning.planning._scout import scout

_OCCASIONS = (0.28, 0.55)  # shares of the run
_FEWEST_ITERATIONS = 100  # a shorter run has not yet found the optimum that it would be stuck in
_STARTS = 64
_MOST_WORK = 300  # Runge-Kutta steps in an episode
_MOST_STATES = 32
_MOST_CHANCE = 0.3  # of a component's motion that f leaves unexplained: plans know nothing of it


class Scouting(Callback):
    """It acts after an iteration's step, so the next batch is the adopted policy's."""

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not isinstance(pl_module, EPI):
            return
        if _is_due(pl_module) and not pl_module.descent.fault:
            rollout = Rollout.of(batch, pl_module.task.constraints)
            if weights := _better_policy(pl_module, rollout):
                pl_module.adopt(weights)
        if pl_module.scouted:
            pl_module.log("policy/scouted", 1.0, batch_size=1)


def _is_due(algorithm: EPI) -> bool:
    progress, stride, config = algorithm.progress, algorithm.stride, algorithm.config
    passed = any(progress - stride / 2 < it <= progress + stride / 2 for it in _OCCASIONS)
    return passed and stride <= 1 / _FEWEST_ITERATIONS and config.scout and config.safety


def _own_find(algorithm: EPI, rollout: Rollout) -> tuple[float, dict[str, Tensor]] | None:
    known, dynamics = algorithm.known, algorithm.models.dynamics
    assert isinstance(dynamics, KnownDynamics) and known.observe is not None
    columns = rollout.state, rollout.action, rollout.dt, rollout.next_state
    state, action, dt, reached = (column[:, -8:].flatten(0, 1) for column in columns)
    substeps = dynamics.steps_needed(state, action, dt)
    if substeps * len(rollout.dt) > _MOST_WORK:
        return None
    missed = (dynamics.advance(state, action, dt, substeps) - reached).abs().median(0).values
    if (missed > _MOST_CHANCE * (reached - state).abs().mean(0)).any():
        return None
    assert known.cost is not None and known.constraint is not None
    problem = ControlProblem(
        dynamics,
        known.cost,
        known.constraint,
        rollout.cost_rate.std(0).median() + 1e-30,
        algorithm.caution.unit.size,
        algorithm.state_spread.size,
        algorithm.policy.used.flatten(),
        substeps,
    )
    # A copy of the next iteration's, which a resumed run must find unused.
    generator = torch.Generator().set_state(algorithm.generator.get_state())
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.set_state(generator.get_state())  # for new weights
        found = scout(
            problem,
            algorithm.policy,
            algorithm.make_policy,
            known.observe,
            rollout.state[0, -_STARTS:],
            rollout.dt[:, -_STARTS:],
            generator,
        )
    return found and (found[0], found[1].state_dict())


def _better_policy(algorithm: EPI, rollout: Rollout) -> dict[str, Tensor] | None:
    """The weights of a policy with a far better manoeuvre, the same on every rank."""
    task, models = algorithm.task, algorithm.models
    plannable = (
        not models.learned()
        and not (task.installed or task.held_controls or algorithm.policy.blank_memory(1).numel())
        and algorithm.device.type == "cpu"
        and task.state_dim <= _MOST_STATES
        and not task.finite_horizon
        and not rollout.last[:-1].any()  # plans know nothing of early ends
    )
    own = None
    # A search reaches states that no episode does, where a user's equations may well raise.
    with suppress(EpiError, torch.linalg.LinAlgError):
        own = _own_find(algorithm, rollout) if plannable else None
    finds = gather(own)
    return max(filter(None, finds), key=lambda find: find[0], default=(0.0, None))[1]
