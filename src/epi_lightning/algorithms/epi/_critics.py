"""The critics' further heads: V_cons, the worst value to come of each constraint."""

import math

import torch
from torch import Tensor

from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._critics import PolicyEvaluation, Values
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.epigraph._costates import Stage, constraint_stage
from epi_lightning.epigraph._hamiltonian import constraint_residual
from epi_lightning.epigraph._targets import constraint_targets, later_share

_USUAL_HOLD = 2.0  # mean intervals, which no uniform clock exceeds
_NEVER = 1e6  # back-offs
_KEPT_OVER_AN_EPISODE = 0.8  # of a future violation, unless `constraint_discount` is set


class EpigraphEvaluation(PolicyEvaluation):
    config: EPIConfig

    @property
    def log_constraint_discount(self) -> float:
        if self.config.constraint_discount:
            return math.log(self.config.constraint_discount)
        return math.log(_KEPT_OVER_AN_EPISODE) / self.horizon.episode

    def traces(self, rollout: Rollout) -> Tensor:
        of_constraint = self.trace(rollout, self.config.constraint_trace)[..., None]
        return torch.cat([super().traces(rollout), *[of_constraint] * self.task.constraints], -1)

    def constraint_heads(self, rollout: Rollout, clearance: Tensor) -> tuple[Tensor, Stage]:
        """Targets [steps, episodes, constraints], and their stage of the costate recursion."""

        def hold_back_off(share: Tensor | float) -> Tensor:
            # Errors grow while an action is held, and room for a rare long hold costs little.
            held = share * rollout.dt[..., None] / self.task.mean_dt
            return self.config.hold_margin * clearance * (held - _USUAL_HOLD).clamp(min=0)

        def handicap(share: float) -> Tensor:
            # No action mends an unsafe start itself, so what counts is how far each interval gets.
            return hold_back_off(share) - _NEVER * clearance * (1 - share) * recovering

        recovering = rollout.recovering
        peak = self.models.peak(rollout, self.state_spread.size, handicap)
        added, softness = hold_back_off(peak.share), self.config.switch_width * clearance
        worst = rollout.constraint.maximum((peak.value + added).where(added > 0, -torch.inf))
        worst = worst.where(~recovering, rollout.constraint_at_end)
        decay = (self.log_constraint_discount * rollout.dt).exp()
        carry = decay[..., None] * later_share(worst, softness, rollout.last)
        if finals := self.task.final_constraints:
            carry[..., -finals:] = (decay * ~rollout.last)[..., None]
        stage = constraint_stage(peak.gradient, peak.share, carry, self.task.joint_action_dim)
        return constraint_targets(worst, decay, rollout.last), stage

    def constraint_value(self, values: Values, target: Tensor) -> Tensor:
        """V_cons, as the branch sees it.

        The critic alone misses rare collisions that the rollout has just seen. With the task's own
        f, the back-off can be finer than the critic's errors, and the rollout alone decides.
        Critics that lead decide alone, at the state that the action led to.
        """
        if self.config.critics_lead:
            return values.later[..., 1:]
        return values.now[..., 1:].maximum(target) if self.models.learns_dynamics else target

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        of_constraints = constraint_residual(
            value[:, 1:], gradient[:, 1:], rate[:, None], constraint, self.log_constraint_discount
        )
        of_return = super().residuals(value, gradient, rate, cost_rate, constraint)
        return torch.cat([of_return, of_constraints], -1)


def branch_report(rollout: Rollout, z: Tensor, clipped: Tensor, gap: Tensor) -> Diagnostics:
    """Of an outer step, whose results are [steps, episodes, branches]."""
    active = (gap > 0).float()
    share = rollout.flat(active).mean()
    return {
        "branch/constraint": share,
        "branch/return": 1 - share,
        "z/mean": rollout.flat(z).mean(),
        "z/clipped": rollout.flat(clipped).float().mean(),
        "episode/z": z.amax(-1),
        "episode/branch": active,
    }
