"""Costs that training adds to l, to steer a robot towards a steady gait. No metric counts them."""

from typing import NamedTuple

from torch import Tensor, nn

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._fence import Fence
from epi_lightning.algorithms.value_gradient._hazard import Hazard
from epi_lightning.config.schema._algorithms import ValueGradientConfig

_LAST_EFFORT = 0.3  # share of `effort_weight`
_WHOLE_HAZARD = 0.4  # share of the run. Before it has a gait, a robot is safest standing still.


class AddedCost(NamedTuple):
    """A cost rate [steps, episodes], and its gradients."""

    rate: Tensor
    by_action: Tensor
    by_next_state: Tensor

    def plus(self, weight: Tensor, height: Tensor, slope: Tensor) -> "AddedCost":
        rate, by_next_state = self.rate + weight * height, self.by_next_state + weight * slope
        return AddedCost(rate, self.by_action, by_next_state)


class Guidance(nn.Module):
    """The effort, the fence and the hazard. The hazard learns from the fence's edges."""

    def __init__(self, config: ValueGradientConfig, task: Problem) -> None:
        super().__init__()
        self.config = config
        # Like agents have no early ends.
        has_hazard = config.hazard_weight and not task.team
        self.hazard = Hazard(task, config.activation) if has_hazard else None
        self.fence = Fence(task.state_dim) if config.fence_weight or has_hazard else None

    @property
    def reads_state(self) -> bool:
        return self.fence is not None

    def learned(self) -> dict[str, Hazard]:
        return {"hazard": self.hazard} if self.hazard else {}

    def measure(self, rollout: Rollout) -> None:
        if self.fence:
            self.fence.measure(rollout)
        if self.hazard:
            self.hazard.inputs.update(rollout.flat(rollout.state))

    def replay_columns(self, rollout: Rollout, usual_state: Tensor) -> list[Tensor]:
        """What the replay must keep for the hazard, after the transitions."""
        if not (self.hazard and self.fence):
            return []
        way = self.fence.way_to_edge(rollout.next_state, usual_state)
        return [rollout.flat(self.hazard.targets(rollout, way))]

    def forward(
        self, rollout: Rollout, progress: float, cost_unit: Tensor, usual_state: Tensor
    ) -> AddedCost:
        config, action = self.config, rollout.action
        effort = config.effort_weight * _LAST_EFFORT**progress * cost_unit / action.shape[-1]
        cost = AddedCost(
            effort * action.square().sum(-1), 2 * effort * action, action.new_zeros(())
        )
        if self.fence and config.fence_weight:
            weight = config.fence_weight * cost_unit
            cost = cost.plus(weight, *self.fence(rollout.next_state, usual_state))
        if self.hazard:
            weight = config.hazard_weight * min(1.0, progress / _WHOLE_HAZARD) * cost_unit
            cost = cost.plus(weight, *self.hazard(rollout.next_state))
        return cost
