"""EPI (Wang et al., ICLR 2026), with the corrected mathematics."""

import math

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import joined, max_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.epi._caution import Caution, Pull, is_due
from epi_lightning.algorithms.epi._gentle import gentle
from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm, Values
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.epigraph._costates import Stage, constraint_stage
from epi_lightning.epigraph._hamiltonian import constraint_residual
from epi_lightning.epigraph._outer import branch_gap, optimal_z
from epi_lightning.epigraph._targets import constraint_targets, later_share

_RANGE_PADDING = 0.1  # of the z range, left free at each end for the critic's errors
_SMALL_MOVE = 0.2  # of an action, which spans 2
_USUAL_HOLD = 2.0  # mean intervals, which no uniform clock exceeds
_KEPT_OVER_AN_EPISODE = 0.8  # of a future violation, unless `constraint_discount` is set


class EPI(ValueGradientAlgorithm):
    """Minimises the return V_ret while every constraint's V_cons stays at or under 0."""

    config_class = EPIConfig
    config: EPIConfig
    return_range: Tensor
    scouted: Tensor

    def __init__(self, config: EPIConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known, heads=1 + task.constraints)
        self.log_constraint_discount = (
            math.log(config.constraint_discount)
            if config.constraint_discount
            else math.log(_KEPT_OVER_AN_EPISODE) / self.horizon.episode
        )
        self._gentle = gentle(config)
        self.caution = Caution(config, task.constraints, task.installed)
        self.register_buffer("return_range", torch.full((2,), torch.finfo().min))  # -least, most
        self.register_buffer("scouted", torch.tensor(False))

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        values = self.evaluate_critics(rollout)

        # Dynamics and cost models.
        report = self.fit_models(rollout)

        # Outer optimisation: z*, and with it each constraint's branch.
        return_target, return_stage = self.return_head(rollout, values)
        constraint_target, constraint_stage = self.constraint_heads(rollout)
        target = torch.cat([return_target[..., None], constraint_target], -1)
        self.measure_targets(rollout, target)
        on_constraint, outer = self.outer_step(rollout, values, return_target, constraint_target)

        # Inner optimisation: the target, residual and VGI losses.
        stage = return_stage.beside(constraint_stage)
        costate, by_action = self.propagate(rollout, stage, values, self.traces(rollout))
        critic = self.critic_lesson(rollout, target, costate)

        # Actors: descend the epigraph advantage.
        of_return, of_constraints = by_action[:, :, 0], by_action[:, :, 1:]
        weights = self.price(of_return) * on_constraint * self.urgency(rollout, constraint_target)
        gradient = of_return + (weights[..., None] * of_constraints).sum(2)
        actor = self.actor_lesson(rollout, gradient)
        pull = Pull(of_constraints, weights[0], return_target[0])
        self.caution.adapt(rollout, pull, self.progress, self._settings)
        return report | outer | self.descent.together(critic=critic, actor=actor)

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.caution.unit.update(rollout.constraint)

    @property
    def _settings(self) -> EPIConfig:
        return self._gentle if self.scouted else self.config

    @property
    def heeds_near_misses(self) -> bool:
        return is_due(self.progress, self._settings)

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed, stride)
        schedule = self.descent.optimisers["actor"].param_groups[0]
        schedule["lr"] = min(schedule["lr"], self._settings.actor_rate)

    def adopt(self, weights: dict[str, Tensor]) -> None:
        """Go on, in gentle steps, from actors that already know a far better manoeuvre."""
        self.policy.load_state_dict(weights)
        self.descent.optimisers["actor"].state.clear()
        self.scouted.fill_(True)
        for spread in (self.state_spread, self.return_spread, self.caution.unit):
            spread.forget()
        self.caution.start_again(self._settings)
        self.begin_iteration(self.progress, self.generator.initial_seed(), self.stride)

    @property
    def normalises_observations(self) -> bool:
        return super().normalises_observations and not self.scouted

    @property
    def value_units(self) -> Tensor:
        return torch.cat([self.return_spread.size, self.caution.unit.size])

    def traces(self, rollout: Rollout) -> Tensor:
        of_constraint = self.trace(rollout, self.config.constraint_trace)
        return torch.stack(
            [self.return_trace(rollout), *[of_constraint] * self.task.constraints], -1
        )

    def constraint_heads(self, rollout: Rollout) -> tuple[Tensor, Stage]:
        config, clearance = self.config, self.caution.clearance

        def held_margin(share: Tensor | float) -> Tensor:
            # Errors grow while an action is held, and room for a rare long hold costs little.
            held = share * rollout.dt[..., None] / self.task.mean_dt
            return config.hold_margin * clearance * (held - _USUAL_HOLD).clamp(min=0)

        peak = self.models.peak(rollout, self.state_spread.size, held_margin)
        added = held_margin(peak.share)
        worst = rollout.constraint.maximum((peak.value + added).where(added > 0, -torch.inf))
        decay = (self.log_constraint_discount * rollout.dt).exp()
        carry = decay[..., None] * later_share(worst, config.switch_width * clearance, rollout.last)
        if finals := self.task.final_constraints:
            carry[..., -finals:] = (decay * ~rollout.last)[..., None]
        stage = constraint_stage(peak.gradient, peak.share, carry, self.task.joint_action_dim)
        return constraint_targets(worst, decay, rollout.last), stage

    def danger(self, values: Values, constraint_target: Tensor) -> Tensor:
        """V_cons, as the branch sees it.

        The critic alone misses rare collisions that the rollout has just seen. With the task's own
        f, the margin can be finer than the critic's errors, and the rollout alone decides.
        """
        if self.learns_dynamics:
            return torch.maximum(values.v_cons, constraint_target)
        return constraint_target

    def outer_step(
        self, rollout: Rollout, values: Values, return_target: Tensor, constraint_target: Tensor
    ) -> tuple[Tensor, Diagnostics]:
        """How far each constraint's branch is active, in [0, 1]."""
        config, caution = self.config, self.caution
        v_ret = self.in_z_range(values.v_ret, rollout.flat(return_target))
        v_cons = self.danger(values, constraint_target) / caution.unit.size
        z, clipped = optimal_z(v_ret, v_cons, config.z_min, config.z_max)
        gap = branch_gap(v_ret, v_cons, z + caution.margin + config.z_offset * config.z_max)
        active = (gap > 0).float()
        on_constraint_share = rollout.flat(active).mean()
        return torch.sigmoid(gap / (config.switch_width * caution.margin)), {
            "branch/constraint": on_constraint_share,
            "branch/return": 1 - on_constraint_share,
            "z/mean": rollout.flat(z).mean(),
            "z/clipped": rollout.flat(clipped).float().mean(),
            "z/margin": caution.clearance.mean(),
            "z/widest_margin": caution.margin.max(),
            "z/price": caution.log_price.max().exp(),
            "episode/z": z.amax(-1),
            "episode/branch": active,
        }

    def in_z_range(self, value: Tensor, targets: Tensor) -> Tensor:
        """Scale returns so that those seen so far fill [z_min, z_max], in any units."""
        seen = torch.stack([-targets.min(), targets.max()])
        self.return_range.clamp_(min=max_over_ranks(seen))
        share = (value + self.return_range[0]) / self.return_range.sum().clamp(min=1e-30)
        padded = _RANGE_PADDING + (1 - 2 * _RANGE_PADDING) * share
        return self.config.z_min + (self.config.z_max - self.config.z_min) * padded

    def price(self, by_action: Tensor) -> Tensor:
        """Each constraint branch's weight, in cost for each unit of its c.

        A policy that spends nothing has returns that do not vary, though safety will cost it. So
        their unit is at least what a small move of every action would cost, given ∂H_ret/∂u.
        """
        slopes = joined(by_action.mean(0).double().square().mean(-1).sqrt().float())
        of_a_move = _SMALL_MOVE * self.horizon.episode * slopes.median() * ~self.scouted
        exchange = self.return_spread.size.maximum(of_a_move) / self.caution.unit.size
        weight = self.safety_ramp() * self._settings.constraint_weight
        return weight * self.caution.log_price.exp() * exchange

    def urgency(self, rollout: Rollout, constraint_target: Tensor) -> Tensor:
        """More weight for the rare paths that cross the margin than for the many that touch it."""
        tail = self.config.tail_weight * (self.safety_ramp() == 1)
        return 1 + tail * (constraint_target / self.caution.clearance + 1).clamp(0, 2)

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        of_constraints = constraint_residual(
            value[:, 1:], gradient[:, 1:], rate[:, None], constraint, self.log_constraint_discount
        )
        of_return = super().residuals(value, gradient, rate, cost_rate, constraint)
        return torch.cat([of_return, of_constraints], -1)
