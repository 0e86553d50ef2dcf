"""Costs that training adds to l, to steer a robot towards a steady gait. No metric counts them."""

from typing import NamedTuple

from torch import Tensor

from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._fence import Fence
from epi_lightning.config.schema._algorithms import ValueGradientConfig

_LAST_EFFORT = 0.3  # share of `effort_weight`


class Guidance(NamedTuple):
    """A cost rate [steps, episodes], and its gradients."""

    rate: Tensor
    by_action: Tensor
    by_next_state: Tensor

    @classmethod
    def along(
        cls,
        rollout: Rollout,
        config: ValueGradientConfig,
        progress: float,
        cost_unit: Tensor,
        fence: Fence | None,
        usual_state: Tensor,
    ) -> "Guidance":
        action = rollout.action
        effort = config.effort_weight * _LAST_EFFORT**progress * cost_unit / action.shape[-1]
        rate, by_action = effort * action.square().sum(-1), 2 * effort * action
        if fence is None:
            return cls(rate, by_action, action.new_zeros(()))
        weight, (height, slope) = (
            config.fence_weight * cost_unit,
            fence(rollout.next_state, usual_state),
        )
        return cls(rate + weight * height, by_action, weight * slope)
