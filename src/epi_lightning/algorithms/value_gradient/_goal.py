"""The cost's slope at an end by success, which no path's own cost shows."""

from collections.abc import Callable

import torch
from torch import Tensor

from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.epigraph._targets import constraint_targets, return_targets


def goal_slope(rollout: Rollout, goal: Callable[[Tensor], Tensor]) -> Tensor:
    """Of the cost rate in x' [steps, episodes, d], were success a smooth step in the `goal`.

    To succeed at a decision saves the cost that would follow. The step is as wide as one interval's
    approach, or as wide as the episode will still miss by.
    """
    with torch.enable_grad():
        ends = torch.stack([rollout.state, rollout.next_state]).requires_grad_()
        margins = goal(ends.flatten(0, 2))
        (slopes,) = torch.autograd.grad(margins.sum(), ends)
    before, margin = margins.detach().view(ends.shape[:3])
    whole, last = torch.ones_like(margin), rollout.last
    saved = return_targets(rollout.charged_rate * rollout.dt, whole, 0 * whole, whole, last)
    miss = -constraint_targets(-margin[..., None], whole, last)[..., 0]
    approach = (before - margin).abs()
    usual = (approach[rollout.succeeded] if rollout.succeeded.any() else approach).median()
    width = miss.clamp(min=usual)
    step = (margin / width).sigmoid()
    weight = saved * step * (1 - step) / (width * rollout.dt)
    return (weight[..., None] * slopes[1]).nan_to_num(0.0, 0.0, 0.0)
