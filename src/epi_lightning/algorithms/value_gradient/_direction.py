"""From the advantage's gradient to the outputs that the actors are regressed on."""

import torch
from torch import Tensor

from epi_lightning._distributed import joined
from epi_lightning.algorithms.core._rollout import Rollout

_MOST, _MOST_LIFT = 10.0, 30.0  # times the median episode's gradient, and times an episode's own
_SATURATED = 0.05  # how far past its bound an output is held there
_PAST_BOUNDS = 0.05  # of their range, so that a saturated control stays saturated


def without_saturated(gradient: Tensor, rollout: Rollout) -> Tensor:
    """A saturated control cannot move outwards, and must not shrink the others' step."""
    low, high = rollout.bounds
    above, below = rollout.mean > high + _SATURATED, rollout.mean < low - _SATURATED
    return gradient * (gradient * (above.float() - below.float()).flatten(-2) >= 0)


def unit_direction(gradient: Tensor, weight: Tensor, lifted: Tensor | None) -> Tensor:
    """The gradient [steps, episodes, actions] with an RMS of 1, and no episode far above it.

    `lifted` episodes count for at least the median one. At rest their gradients are small, and a
    slow drift, which ten episodes' time makes large, would go unmended.
    """
    sizes = (weight * gradient.double().square().mean(-1)).mean(0).sqrt()
    of_ranks = joined(sizes)
    median = of_ranks.where(of_ranks > 0, torch.nan).nanmedian()
    rms = of_ranks.clamp(max=_MOST * median).square().mean().sqrt()
    factor = (_MOST * median / sizes).clamp(max=1)
    if lifted is not None:
        factor = factor.where(~lifted | (sizes > median), (median / sizes).clamp(max=_MOST_LIFT))
    return (gradient * (factor / rms)[:, None]).nan_to_num().float()


def stepped_outputs(rollout: Rollout, direction: Tensor, step: float, decay: float) -> Tensor:
    """The actors' outputs, moved one step against `direction`."""
    mean, (low, high) = rollout.mean, rollout.bounds
    # An output far past its bound, as in a wild episode, comes back no faster than others move.
    excess = (mean - high).maximum(low - mean) - step
    past = excess.maximum(_PAST_BOUNDS * (high - low))
    # Where the gradient is mostly noise, outputs would drift to the bounds and stay there.
    wanted = mean - step * (direction.view_as(mean) + decay * mean)
    return wanted.clamp(low - past, high + past)
