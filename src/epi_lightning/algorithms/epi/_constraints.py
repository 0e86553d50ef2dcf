"""Each constraint's multiplier and back-off. The settings call them its price and its margin."""

import math

import torch
from torch import Tensor, nn

from epi_lightning._distributed import joined
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.networks._spread import Spread

_EARLY = 0.8  # share of the ramp of safety, from which its shortcomings are worth answering
_SMALL_MOVE = 0.2  # of an action, which spans 2
_FIRST_BACK_OFF = 0.13
_MOST_MULTIPLIER = 100.0  # times the least: a constraint that cannot be kept does no more harm
_BULK = 0.8  # the quantile of the episodes' worst c that the multiplier holds at the back-off
_TOO_NEAR, _TOO_FAR, _NEAR = -0.7, -1.3, -3.0  # back-offs
_WIDENING = 3.0  # times the rate of narrowing, at the most
_WIDEST_FOR_HARD = 0.2
_LAST_NARROWING = 0.85  # share of the run
_PRESSING = 0.25  # share of episodes near a back-off, from which it narrows at the full rate
_BLOCKED = 0.7  # of a constraint's gradient in the controls, from which an episode is saturated
_USUALLY_SATURATED = 0.3  # share of episodes, from which that is the back-off's business
_DEAR = 0.04  # share of the return, from which a back-off gets the whole of `violation_target`
_LEAST_TARGET = 0.1  # of that, for a back-off that costs nothing


def adapts(progress: float, config: EPIConfig) -> bool:
    return progress >= _EARLY * config.safety_end


class ConstraintWeights(nn.Module):
    """The multiplier keeps most episodes a back-off away, which is as wide as the rest need."""

    log_back_off: Tensor
    log_multiplier: Tensor  # above its floor

    def __init__(self, config: EPIConfig, task: Problem) -> None:
        super().__init__()
        self.task, self.unit = task, Spread(task.constraints)
        self.register_buffer("log_back_off", torch.zeros(task.constraints))
        self.register_buffer("log_multiplier", torch.zeros(task.constraints))
        self.reset(config)

    def reset(self, config: EPIConfig) -> None:
        first = min(_FIRST_BACK_OFF, config.max_margin) if config.margin_rate else 0.0
        self.log_back_off.fill_(math.log(max(config.margin, first)))
        self.log_multiplier.zero_()

    @property
    def back_off(self) -> Tensor:
        """δ, in deviations of each c."""
        return self.log_back_off.exp()

    @property
    def clearance(self) -> Tensor:
        """δ, in each c's own unit."""
        return self.back_off * self.unit.size

    def cost_of_a_move(self, by_action: Tensor) -> Tensor:
        """Of a small one of every action, given ∂H_ret/∂u. It is the least unit of the return.

        A policy that spends nothing has returns that do not vary, though safety will cost it.
        """
        slopes = joined(by_action.mean(0).double().square().mean(-1).sqrt().float())
        return _SMALL_MOVE * (self.task.steps * self.task.mean_dt) * slopes.median()

    def multipliers(self, floor: float, return_unit: Tensor) -> Tensor:
        """In cost for each unit of c. `floor` is in deviations of both."""
        return floor * self.log_multiplier.exp() * (return_unit / self.unit.size)

    def tail_weights(self, v_cons: Tensor, tail: float) -> Tensor:
        """More for the rare paths that cross the back-off than for the many that touch it."""
        return 1 + tail * (v_cons / self.clearance + 1).clamp(0, 2)

    def adapt(
        self,
        rollout: Rollout,
        by_action: Tensor,
        multiplier: Tensor,
        value: Tensor,
        progress: float,
        config: EPIConfig,
    ) -> None:
        """Given each branch's ∂H/∂u, and each episode's `multiplier` and return [episodes, 1]."""
        if not (config.safety and adapts(progress, config)):
            return
        # An episode that starts unsafe says nothing of the policy.
        first = rollout.constraint_at_start[0].minimum(rollout.constraint[0])
        counted = ~rollout.contrived[:, None] & (first <= 0)
        worst = rollout.constraint.amax(0).where(counted, torch.nan) / self.clearance
        installed = self.task.installed
        saturated = self.saturated(rollout, by_action) if installed else torch.zeros_like(worst)
        # An episode that was carried on fails by drifting, which no back-off mends.
        fresh = (rollout.fresh & ~rollout.carried_on)[:, None]
        rows = joined(torch.cat([worst, saturated, multiplier, value, fresh], -1))
        (worst, saturated, multiplier), fresh = rows[:, :-2].chunk(3, -1), rows[:, -1] > 0

        # The multiplier falls faster than it rises: too high a one drowns the return's gradient.
        bulk = worst[fresh].nanquantile(_BULK, 0)
        change = (bulk > _TOO_NEAR).float() - (bulk < _TOO_FAR) * (-bulk).nan_to_num().clamp(max=3)
        self.log_multiplier += config.price_rate * change
        self.log_multiplier.clamp_(0.0, math.log(_MOST_MULTIPLIER))
        if progress < config.safety_end:
            return

        # A few hard episodes that no back-off mends must not widen it without end.
        counted = fresh[:, None] | (self.back_off < max(_WIDEST_FOR_HARD, 2 * config.margin))
        target: Tensor | float = config.violation_target
        if installed:
            counted = counted & ((saturated == 0) | (saturated.mean(0) > _USUALLY_SATURATED))
            target = target * self.tolerance(multiplier, rows[:, -2])
        worst = worst.where(counted, torch.nan)
        excess = (worst > 0).float().mean(0) / target - 1
        # A wider one is no use while the multiplier cannot hold this one.
        wider = excess.clamp(max=_WIDENING) * ((bulk <= _TOO_NEAR) | (not config.price_rate))
        # A narrower one gains nothing where no episode comes near it.
        near = ((worst > _NEAR).float().mean(0) / _PRESSING).clamp(max=1)
        narrower = excess * near * (installed or progress < _LAST_NARROWING)
        rate = config.margin_rate * (2 * (1 - progress) if installed else 1)
        self.log_back_off += rate * torch.where(excess > 0, wider, narrower)
        widest = max(config.margin, config.max_margin)
        self.log_back_off.clamp_(math.log(config.margin), math.log(widest))

    def saturated(self, rollout: Rollout, by_action: Tensor) -> Tensor:
        """Where the controls that would lower an episode's worst c are already at their bounds."""
        step = torch.arange(len(by_action), device=by_action.device)[:, None, None]
        before = rollout.dt[..., None] * (step <= rollout.constraint.argmax(0))
        outwards = (rollout.sample - rollout.bounds[0] - rollout.bounds[1]).sign() * ~rollout.free
        gradient = before[..., None] * by_action
        blocked = (-gradient * outwards.flatten(-2)[:, :, None]).relu().sum((0, 3))
        return (blocked > _BLOCKED * gradient.abs().sum((0, 3))).float()

    def tolerance(self, multiplier: Tensor, value: Tensor) -> Tensor:
        """The share of `violation_target` that may violate: less where the back-off is cheap."""
        share_of_return = self.clearance * multiplier.mean(0) / (value.abs().mean() + 1e-30)
        return (share_of_return / _DEAR).clamp(_LEAST_TARGET, 1)
