"""The paper's ablation without the epigraph: one value, of the cost plus the collision penalty."""

from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning.algorithms._base import Diagnostics
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.algorithms._value_gradient import ValueGradientAlgorithm
from epi_lightning.config._baselines import PenaltyConfig


class Penalty(ValueGradientAlgorithm):
    config_class = PenaltyConfig
    config: PenaltyConfig

    def charged_rate(self, rollout: Rollout) -> Tensor:
        return rollout.cost_rate + self.safety_ramp() * self.config.penalty_scale * rollout.penalty

    def training_step(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        gradient, report = self.learn_return(rollout)
        report["safety/penalty"] = rollout.per_episode(rollout.penalty * rollout.dt)
        return report | self.improve_actors(rollout, gradient)
