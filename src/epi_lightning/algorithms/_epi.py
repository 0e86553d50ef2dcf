"""EPI (Wang et al., ICLR 2026), with the corrected mathematics."""

import math

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import max_over_ranks
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._descent import Diagnostics
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.algorithms._value_gradient import ValueGradientAlgorithm, Values
from epi_lightning.config._algorithms import EPIConfig
from epi_lightning.epigraph._costates import Stage, constraint_stage, worst_on_chord
from epi_lightning.epigraph._hamiltonian import constraint_residual
from epi_lightning.epigraph._outer import branch_gap, optimal_z
from epi_lightning.epigraph._targets import constraint_targets, time_until
from epi_lightning.networks._normaliser import Normaliser

_RANGE_PADDING = 0.1  # of the z range, left free at each end for the critic's errors


class EPI(ValueGradientAlgorithm):
    """Minimises the return V_ret while every constraint's V_cons stays at or under 0."""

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

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        values = self.evaluate_critics(rollout)

        # Dynamics and cost models.
        report = self.fit_models(rollout)

        # Outer optimisation: z*, and with it each agent's branch.
        return_target, return_stage = self.return_head(rollout, values)
        constraint_target, constraint_stage = self.constraint_heads(rollout)
        on_constraint, outer = self.outer_step(rollout, values, return_target, constraint_target)

        # Inner optimisation: the target, residual and VGI losses.
        target = torch.cat([return_target[..., None], constraint_target], -1)
        stage = return_stage.beside(constraint_stage)
        costate, by_action = self.propagate(rollout, target, stage, values, self.traces(rollout))
        critic = self.critic_lesson(rollout, target, costate)

        # Actors: descend the epigraph advantage.
        of_constraints = (on_constraint[..., None] * by_action[:, :, 1:]).sum(2)
        gradient = by_action[:, :, 0] + self.price() * of_constraints
        actor = self.actor_lesson(rollout, gradient)
        return report | outer | self.descent.together(critic=critic, actor=actor)

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.constraint_values.update(rollout.flat(rollout.constraint).flatten())

    def traces(self, rollout: Rollout) -> Tensor:
        of_return = self.trace(rollout, self.config.return_trace)
        of_constraint = self.trace(rollout, self.config.constraint_trace)
        return torch.stack([of_return, *[of_constraint] * self.task.constraints], -1)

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
        unit = self.constraint_values.std
        margin = self.adapt_margin(rollout)
        v_ret = self.in_z_range(values.v_ret, rollout.flat(return_target))
        # The critic alone misses rare collisions that the rollout has just seen.
        v_cons = torch.maximum(values.v_cons, constraint_target) / unit
        z, clipped = optimal_z(v_ret, v_cons, config.z_min, config.z_max)
        gap = branch_gap(v_ret, v_cons, z + margin + config.z_offset * config.z_max)
        active = (gap > 0).float()
        on_constraint_share = rollout.flat(active).mean()
        return torch.sigmoid(gap / (config.switch_width * margin)), {
            "branch/constraint": on_constraint_share,
            "branch/return": 1 - on_constraint_share,
            "z/mean": rollout.flat(z).mean(),
            "z/clipped": rollout.flat(clipped).float().mean(),
            "z/margin": margin * unit,
            "episode/z": z.amax(-1),
            "episode/branch": active,
        }

    def in_z_range(self, value: Tensor, targets: Tensor) -> Tensor:
        """Scale returns so that those seen so far fill [z_min, z_max], in any units."""
        seen = torch.stack([-targets.min(), targets.max()])
        self.return_range.clamp_(min=max_over_ranks(seen))
        share = (value + self.return_range[0]) / (self.return_range.sum() + 1e-12)
        padded = _RANGE_PADDING + (1 - 2 * _RANGE_PADDING) * share
        return self.config.z_min + (self.config.z_max - self.config.z_min) * padded

    def adapt_margin(self, rollout: Rollout) -> Tensor:
        """The offset δ on z*. It widens while violations persist, then returns to its setting."""
        config = self.config
        if self.progress >= config.safety_end:
            wait = time_until(rollout.violations[..., None] > 0, rollout.dt, rollout.last)[..., 0]
            share = rollout.per_episode(wait.isfinite() & rollout.first)
            self.log_margin += config.margin_rate * (share / config.violation_target - 1).clamp(
                max=1
            )
        widest = max(config.margin, config.max_margin)
        return self.log_margin.clamp_(math.log(config.margin), math.log(widest)).exp()

    def price(self) -> Tensor:
        """The constraint branch's weight, in cost for each unit of c."""
        exchange = self.critics.values.std[0] / self.constraint_values.std
        return self.safety_ramp() * self.config.constraint_weight * exchange

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        of_constraints = constraint_residual(
            value[:, 1:], gradient[:, 1:], rate[:, None], constraint, self.log_constraint_discount
        )
        of_return = super().residuals(value, gradient, rate, cost_rate, constraint)
        return torch.cat([of_return, of_constraints], -1)
