"""The actors' step: each is regressed on its own action, moved down the advantage's gradient.

A squashed output would pass no gradient on the bounds, where good controls often sit.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from epi_lightning._distributed import joined
from epi_lightning.algorithms.core._descent import Losses
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.networks._passes import Layers, SquaredError
from epi_lightning.networks._policy import Policy

_MOST, _MOST_LIFT = 10.0, 30.0  # times the median episode's gradient, and times an episode's own
_SATURATED = 0.05  # how far past its bound an output is held there
_PAST_BOUNDS = 0.05  # of their range, so that a saturated control stays saturated


def plain_layers(policy: Policy) -> Layers | None:
    """The actors' weights, if they need no autograd: a subclass may compute anything."""
    plain = type(policy).mean is Policy.mean and type(policy).features is Policy.features
    return policy.network.arrays() if plain else None


def actor_losses(
    policy: Policy,
    rollout: Rollout,
    gradient: Tensor,
    config: ValueGradientConfig,
    progress: float,
    minibatches: Callable[..., Iterator[list[Tensor]]],
) -> Losses:
    weight, step = rollout.dt / policy.mean_dt, config.action_step * config.final_step**progress
    direction = unit_direction(_without_saturated(gradient, rollout), weight, rollout.carried_on)
    wanted = _stepped_outputs(rollout, direction, step, config.action_decay) * policy.used
    features = rollout.features(policy).unflatten(0, weight.shape)
    columns = map(rollout.flat, (features, wanted, weight[..., None, None]))
    for inputs, target, weights in minibatches(config.actor_steps, *columns):
        if layers := plain_layers(policy):
            data, silu = (inputs, target, weights, policy.used), policy.network.activation == "silu"
            loss = SquaredError.apply(data, layers, silu, *policy.network.tensors())
        else:
            loss = (weights * (policy.mean(inputs) - target).square()).mean()
        yield loss
    return {"loss/actor": loss.detach()}


def _without_saturated(gradient: Tensor, rollout: Rollout) -> Tensor:
    """A saturated control cannot move outwards, and must not shrink the others' step."""
    low, high = rollout.bounds
    above, below = rollout.mean > high + _SATURATED, rollout.mean < low - _SATURATED
    return gradient * (gradient * (above.float() - below.float()).flatten(-2) >= 0)


def unit_direction(gradient: Tensor, weight: Tensor, lifted: Tensor) -> Tensor:
    """The gradient [steps, episodes, actions] with an RMS of 1, and no episode far above it.

    `lifted` episodes count for at least the median one. At rest their gradients are small, and a
    slow drift, which ten episodes' time makes large, would go unmended.
    """
    sizes = (weight * gradient.double().square().mean(-1)).mean(0).sqrt()
    of_ranks = joined(sizes)
    median = of_ranks.where(of_ranks > 0, torch.nan).nanmedian()
    rms = of_ranks.clamp(max=_MOST * median).square().mean().sqrt()
    factor = (_MOST * median / sizes).clamp(max=1)
    factor = factor.where(~lifted | (sizes > median), (median / sizes).clamp(max=_MOST_LIFT))
    return (gradient * (factor / rms)[:, None]).nan_to_num().float()


def _stepped_outputs(rollout: Rollout, direction: Tensor, step: float, decay: float) -> Tensor:
    """The actors' outputs, moved one step against `direction`."""
    mean, (low, high) = rollout.mean, rollout.bounds
    # An output far past its bound, as in a wild episode, comes back no faster than others move.
    excess = (mean - high).maximum(low - mean) - step
    past = excess.maximum(_PAST_BOUNDS * (high - low))
    # Where the gradient is mostly noise, outputs would drift to the bounds and stay there.
    wanted = mean - step * (direction.view_as(mean) + decay * mean)
    return wanted.clamp(low - past, high + past)
