"""Actors that are told the time start with units that resolve it finely.

A small network learns slow trends long before fine detail, but a tariff changes at every decision.
"""

import torch

from epi_lightning._distributed import min_over_ranks
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.networks._mlp import StackedMLP

_SLOPE = 5.0  # for each deviation of the time, where a usual weight is about 1
_REACH = 3**0.5  # of a uniform time from its mean, in deviations
_GOLDEN = (5**0.5 - 1) / 2


@torch.no_grad()
def resolve_time(network: StackedMLP, rollout: Rollout) -> None:
    """Spread the kinks of half the first layer over the episode, in an input that advances by Δt.

    It leaves alone a network that has begun to act.
    """
    (weight, bias), *_, (last, _) = network.weights()
    seen = rollout.observation[:2]
    is_time = ((seen[-1] - seen[0]) / rollout.dt[0, :, None, None] - 1).abs() < 1e-3
    is_time = min_over_ranks((is_time.float().mean(0) > 0.5).float())
    if last.any():
        return
    units = torch.arange(weight.shape[-1] // 2, device=weight.device)
    slopes = _SLOPE * (0.5 + units * _GOLDEN % 1) * (-1) ** units
    for agent, column in is_time.nonzero().tolist():
        weight[agent, column, units] = slopes
        bias[agent, 0, units] = -slopes * _REACH * ((2 * units + 1) / len(units) - 1)
