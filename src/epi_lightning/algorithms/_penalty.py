"""The paper's ablation without the epigraph: one value, of the cost plus the collision penalty."""

from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning.algorithms._descent import Diagnostics
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.algorithms._value_gradient import ValueGradientAlgorithm
from epi_lightning.config._baselines import PenaltyConfig


class Penalty(ValueGradientAlgorithm):
    """EPI's critic and actors on the cost plus a fixed penalty, without the epigraph."""

    config_class = PenaltyConfig
    config: PenaltyConfig

    def charged_rate(self, rollout: Rollout) -> Tensor:
        return rollout.cost_rate + self.safety_ramp() * self.config.penalty_scale * rollout.penalty

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        report = self.fit_models(rollout)
        gradient, critic = self.return_alone(rollout)
        report["safety/penalty"] = rollout.per_episode(rollout.penalty * rollout.dt)
        actor = self.actor_lesson(rollout, gradient)
        return report | self.descent.together(critic=critic, actor=actor)
