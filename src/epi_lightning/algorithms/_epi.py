"""EPI (Wang et al., ICLR 2026), with the corrected mathematics."""

import math

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import max_over_ranks
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._base import Diagnostics
from epi_lightning.algorithms._faults import guarded
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.algorithms._value_gradient import ValueGradientAlgorithm, Values
from epi_lightning.config._algorithms import EPIConfig
from epi_lightning.epigraph._costates import Stage, constraint_stage, worst_on_chord
from epi_lightning.epigraph._hamiltonian import constraint_residual
from epi_lightning.epigraph._outer import branch_gap, optimal_z
from epi_lightning.epigraph._targets import constraint_targets, seen_later
from epi_lightning.networks._normaliser import Normaliser

_RANGE_PADDING = 0.1  # of the z range, left free at each end for the critic's errors


class EPI(ValueGradientAlgorithm):
    config_class = EPIConfig
    config: EPIConfig
    return_range: Tensor
    log_margin: Tensor

    def __init__(self, config: EPIConfig, task: TaskSpec, known: KnownTerms) -> None:
        super().__init__(config, task, known, heads=1 + task.constraints)
        self.log_constraint_discount = math.log(config.constraint_discount)
        self.constraint_values = Normaliser()
        self.register_buffer("return_range", torch.full((2,), torch.finfo().min))  # -least, most
        self.register_buffer("log_margin", torch.tensor(math.log(config.margin)))

    @guarded
    def training_step(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        values = self.evaluate_critics(rollout)

        # Dynamics and cost models.
        report = self.models.fit(self, rollout, rollout.cost_rate)

        # Outer optimisation: z*, and with it each agent's branch.
        return_target, return_stage = self.return_head(rollout, rollout.cost_rate, values)
        constraint_target, constraint_stage = self.constraint_heads(rollout)
        on_constraint, outer = self.outer_step(rollout, values, return_target, constraint_target)

        # Inner optimisation: the target, residual and VGI losses.
        traces = [self.trace(rollout, self.config.return_trace)]
        traces += [self.trace(rollout, self.config.constraint_trace)] * self.task.constraints
        stage = return_stage.beside(constraint_stage)
        costate, by_action = self.propagate(rollout, stage, values, torch.stack(traces, -1))
        target = torch.cat([return_target[..., None], constraint_target], -1)
        report |= self.fit_critics(rollout, rollout.cost_rate, target, costate)

        # Actors: descend the epigraph advantage.
        weights = torch.cat([torch.ones_like(target[..., :1]), self.price() * on_constraint], -1)
        gradient = (weights[..., None] * by_action).sum(-2)
        advantage = (weights * self.advantages(rollout, values, target)).sum(-1)
        gradient = self.add_sampled_gradient(rollout, gradient, advantage)
        return report | outer | self.improve_actors(rollout, gradient)

    def constraint_heads(self, rollout: Rollout) -> tuple[Tensor, Stage]:
        decay = (self.log_constraint_discount * rollout.dt).exp()
        target, attained = constraint_targets(rollout.constraint, decay, rollout.last)
        gradient, fraction = worst_on_chord(
            self.models.own_constraint, rollout.state, rollout.next_state, self.task.constraints
        )
        actions = self.task.joint_action_dim
        return target, constraint_stage(gradient, fraction, attained, decay, actions)

    def outer_step(
        self, rollout: Rollout, values: Values, return_target: Tensor, constraint_target: Tensor
    ) -> tuple[Tensor, Diagnostics]:
        """How far each constraint's branch is active, in [0, 1]."""
        config = self.config
        self.constraint_values.update(rollout.flat(rollout.constraint).flatten())
        unit = self.constraint_values.std
        margin = self.adapt_margin(rollout, unit)
        budget = self.in_z_range(values.now[..., :1], rollout.flat(return_target))
        # The critic alone misses rare collisions that the rollout has just seen.
        danger = torch.maximum(values.now[..., 1:] - config.critic_slack * margin * unit, constraint_target) / unit
        z, clipped = optimal_z(budget, danger, config.z_min, config.z_max)
        gap = branch_gap(budget, danger, z + margin + config.z_offset * config.z_max)
        active = (gap > 0).float()
        on_constraint_share = rollout.average(active).mean()
        return torch.sigmoid(gap / (config.switch_width * margin)), {
            "branch/constraint": on_constraint_share,
            "branch/return": 1 - on_constraint_share,
            "z/mean": rollout.average(z).mean(),
            "z/clipped": rollout.average(clipped).mean(),
            "z/margin": margin * unit,
            "episode/z": z[:, 0].amax(-1),
            "episode/branch": active[:, 0],
        }

    def in_z_range(self, value: Tensor, targets: Tensor) -> Tensor:
        """Scale returns so that those seen so far fill [z_min, z_max], whatever the task's units."""
        seen = torch.stack([-targets.min(), targets.max()])
        self.return_range.clamp_(min=max_over_ranks(seen))
        share = (value + self.return_range[0]) / (self.return_range.sum() + 1e-12)
        padded = _RANGE_PADDING + (1 - 2 * _RANGE_PADDING) * share
        return self.config.z_min + (self.config.z_max - self.config.z_min) * padded

    def adapt_margin(self, rollout: Rollout, unit: Tensor) -> Tensor:
        """The offset δ on z*: as small as keeps episodes out of its inner half.

        Violations are too rare to steer by. These near misses are common enough to count.
        """
        config = self.config
        if self.progress > config.safety_end:
            near = rollout.constraint.amax(-1) > -self.log_margin.exp() * unit / 2
            share = rollout.per_episode(seen_later(near[..., None], rollout.last)[..., 0] & rollout.first)
            excess = (share / config.near_miss_rate - 1).clamp(max=config.margin_clip)
            self.log_margin += config.margin_rate * excess
            self.log_margin.clamp_(max=math.log(config.max_margin))
        return self.log_margin.exp()

    def price(self) -> Tensor:
        """The constraint branch's weight, in cost for each unit of c."""
        exchange = self.critics.values.std[0] / self.constraint_values.std
        return self.config.safety * self.safety_ramp() * self.config.constraint_weight * exchange

    def advantages(self, rollout: Rollout, values: Values, target: Tensor) -> Tensor:
        """Each head's sampled advantage [steps, episodes, heads]."""
        return target - values.now

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        of_constraints = constraint_residual(
            value[:, 1:], gradient[:, 1:], rate[:, None], constraint, self.log_constraint_discount
        )
        of_return = super().residuals(value, gradient, rate, cost_rate, constraint)
        return torch.cat([of_return, of_constraints], -1)
