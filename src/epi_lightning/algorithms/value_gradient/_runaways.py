"""Where an episode has run away, so that what follows would teach only harm.

Out there slopes are chaotic, models that are fitted to it are too coarse to bring the plant back,
and numbers overflow.
"""

import math

import torch
from torch import Tensor

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout

_EARLY = 0.1  # of an episode
_SETTING_OUT = 10.0  # times the early cost rate, where an episode that runs away is cut
_AWAY = 1e3, 1e12  # times the early cost rate: at first, and where float32 would soon overflow
_LIFTED_BY = 0.5  # share of the run
_USUAL_PEAKS, _DEVIATIONS = 3.0, 2.0  # of c


def runs_away(rollout: Rollout, task: Problem, progress: float) -> Tensor:
    """[steps, episodes]. Only equations are judged: an environment's reward may leap by design."""
    away = torch.zeros_like(rollout.valid)
    if task.offers_cost and not (task.contacts or task.team):
        away |= _cost_runs_away(rollout.cost_rate, progress)
        if task.differentiable_constraint:
            along = task.constraints - task.final_constraints
            away |= _far_outside(rollout.constraint[..., :along])
    return away


def _cost_runs_away(rate: Tensor, progress: float) -> Tensor:
    """As under the first actors on an unstable plant. Episodes grow as the actors hold it longer.

    The limit lifts through the run, since a cost may also grow for good reason.
    """
    size = rate.double().abs().nan_to_num(torch.inf)
    early = size[: math.ceil(_EARLY * len(rate))].mean(0).quantile(0.75, interpolation="lower")
    if not early > 0:
        return torch.zeros_like(rate, dtype=torch.bool)
    (first, last), lifted = _AWAY, min(1.0, progress / _LIFTED_BY) ** 2
    away = rate.nan_to_num(0.0).amax(0) > early * first * (last / first) ** lifted
    return away & (rate > _SETTING_OUT * early)


def _median(values: Tensor) -> Tensor:
    """Over episodes. `nanmedian` has no deterministic form on CUDA."""
    return values.nanquantile(0.5, 0, interpolation="lower")


def _far_outside(constraint: Tensor) -> Tensor:
    """As when a rare episode loses its balance. The bulk, and an unsafe start, set the scale."""
    usual = _median(constraint.amax(0)).abs().maximum(constraint[0])
    deviation = _median(constraint.std(0, correction=0))
    return (constraint > _USUAL_PEAKS * usual + _DEVIATIONS * deviation).any(-1)
