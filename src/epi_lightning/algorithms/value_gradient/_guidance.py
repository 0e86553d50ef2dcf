"""Costs that training adds to l, to steer a robot towards a steady gait. No metric counts them."""

from typing import NamedTuple

from torch import Tensor

from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._fence import Fence
from epi_lightning.algorithms.value_gradient._hazard import Hazard
from epi_lightning.config.schema._algorithms import ValueGradientConfig

_LAST_EFFORT = 0.3  # share of `effort_weight`
_WHOLE_HAZARD = 0.4  # share of the run. Before it has a gait, a robot is safest standing still.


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
        hazard: Hazard | None,
        usual_state: Tensor,
    ) -> "Guidance":
        action = rollout.action
        effort = config.effort_weight * _LAST_EFFORT**progress * cost_unit / action.shape[-1]
        guide = cls(effort * action.square().sum(-1), 2 * effort * action, action.new_zeros(()))
        if fence and config.fence_weight:
            weight = config.fence_weight * cost_unit
            guide = guide._with(weight, *fence(rollout.next_state, usual_state))
        if hazard:
            weight = config.hazard_weight * min(1.0, progress / _WHOLE_HAZARD) * cost_unit
            guide = guide._with(weight, *hazard(rollout.next_state))
        return guide

    def _with(self, weight: Tensor, height: Tensor, slope: Tensor) -> "Guidance":
        rate, by_next_state = self.rate + weight * height, self.by_next_state + weight * slope
        return Guidance(rate, self.by_action, by_next_state)
