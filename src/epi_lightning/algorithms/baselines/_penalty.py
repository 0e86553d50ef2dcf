"""The paper's ablation without the epigraph: one value, of the cost plus a fixed penalty."""

from dataclasses import replace

from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._signal import GRADE, ConstraintSignal
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm
from epi_lightning.config.schema._baselines import PenaltyConfig
from epi_lightning.networks._spread import Spread


class Penalty(ValueGradientAlgorithm):
    """EPI's critic and actors on the cost plus a fixed penalty, without the epigraph.

    The penalty has two parts. The paper's jump at c = 0 has no slope, so the cost model learns it.
    The graded part is a rounded hinge on c, and is differentiated as EPI's constraints are.
    """

    config_class = PenaltyConfig
    config: PenaltyConfig

    def __init__(self, config: PenaltyConfig, task: Problem, known: KnownTerms) -> None:
        if config.penalty_scale and config.cost == "auto":
            config = replace(config, cost="learned")
        super().__init__(config, task, known)
        self.signal = ConstraintSignal(task.constraints, config.constraint_margin)
        self.cost_spread = Spread(1)

    def charged_rate(self, rollout: Rollout) -> Tensor:
        return rollout.cost_rate + self.safety_ramp() * self.config.penalty_scale * rollout.penalty

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.signal.unit.update(rollout.constraint)
        self.cost_spread.update(rollout.cost_rate[..., None])

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        report = self.fit_models(rollout)
        if self.config.graded_weight:
            rollout.cost_rate = rollout.cost_rate + self.hinge(rollout.constraint)[0]
            rollout.charged_rate = self.charged_rate(rollout)
            self.horizon.measure(rollout)  # so that no fall pays
        gradient, critic = self.return_alone(rollout, *self.hinge_slopes(rollout))
        report["safety/penalty"] = rollout.per_episode(rollout.penalty * rollout.dt)
        actor = self.actor_losses(rollout, gradient)
        return report | self.descent.together(critic=critic, actor=actor)

    def hinge(self, constraint: Tensor) -> tuple[Tensor, Tensor]:
        """The graded cost rate [...], and its slope in each c [..., constraints]."""
        weight = self.safety_ramp() * self.config.graded_weight * self.cost_spread.size
        depth = self.signal.depth(constraint).relu()
        slope = (depth / GRADE).clamp(max=1)
        rate = slope * (depth - slope * GRADE / 2)
        return (weight * rate).sum(-1), weight * slope / self.signal.unit.size

    def hinge_slopes(self, rollout: Rollout) -> list[Tensor]:
        if not (self.config.graded_weight and self.safety_ramp()):
            return []
        peak = self.models.peak(rollout, self.state_spread.size)
        slope = self.hinge(rollout.constraint)[1] * self.horizon.duration(rollout.dt)[..., None]
        rows, columns, values = peak.gradient
        none, places = 0 * rollout.state, values.new_tensor(columns).long()
        return [
            none.index_add(2, places, (share * slope)[..., rows] * values)[:, :, None]
            for share in (1 - peak.share, peak.share)
        ]
