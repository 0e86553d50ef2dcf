"""Each constraint's unit, margin and price, which follow the episodes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from epi_lightning._distributed import join_then
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.networks._spread import Spread

_EARLY = 0.8  # share of the ramp of safety, from which its shortcomings are worth answering
_FIRST_MARGIN = 0.13
_MOST_PRICE = 100.0  # times the least: a constraint that cannot be kept does no more harm
_BULK = 0.8  # the quantile of the episodes' worst c that the price holds at the margin
_TOO_NEAR, _TOO_FAR = -0.7, -1.3  # margins
_WIDENING = 3.0  # times the rate of narrowing, at the most
_WIDEST_FOR_HARD = 0.2
_LAST_NARROWING = 0.85  # share of the run
_BLOCKED = 0.7  # of a constraint's pull on the controls, from which an episode is stuck
_USUALLY_STUCK = 0.3  # share of episodes, from which being stuck is the margin's business
_DEAR = 0.04  # share of the return, from which a margin gets the whole of `violation_target`
_LEAST_TARGET = 0.1  # of that, for a margin that costs nothing
_NEAR = 3.0  # margins
_PRESSING = 0.25  # share of episodes near a margin, from which it narrows at the full rate


@dataclass
class Pull:
    """What the constraints ask of the actors in one batch, and what that is weighed against."""

    by_action: Tensor  # [steps, episodes, constraints, actions], each branch's ∂H/∂u
    multiplier: Tensor  # [episodes, constraints], the cost that a unit of each c is worth
    value: Tensor  # [episodes], the return


def _stuck(rollout: Rollout, by_action: Tensor) -> Tensor:
    """Where the controls that would lower an episode's worst c are already at their bounds."""
    step = torch.arange(len(by_action), device=by_action.device)[:, None, None]
    before = rollout.dt[..., None] * (step <= rollout.constraint.argmax(0))
    outwards = (rollout.sample - rollout.bounds[0] - rollout.bounds[1]).sign() * ~rollout.free
    pull = before[..., None] * by_action
    blocked = (-pull * outwards.flatten(-2)[:, :, None]).relu().sum((0, 3))
    return (blocked > _BLOCKED * pull.abs().sum((0, 3))).float()


def is_due(progress: float, config: EPIConfig) -> bool:
    return progress >= _EARLY * config.safety_end


class Caution(nn.Module):
    """The price keeps most episodes a margin away, and the margin is as wide as the rest need."""

    log_margin: Tensor
    log_price: Tensor

    def __init__(self, config: EPIConfig, constraints: int, installed: bool) -> None:
        super().__init__()
        self._installed = installed
        self.unit = Spread(constraints)
        self.register_buffer("log_margin", torch.zeros(constraints))
        self.register_buffer("log_price", torch.zeros(constraints))
        self.start_again(config)

    def start_again(self, config: EPIConfig) -> None:
        first = min(_FIRST_MARGIN, config.max_margin) if config.margin_rate else 0.0
        self.log_margin.fill_(math.log(max(config.margin, first)))
        self.log_price.zero_()

    @property
    def margin(self) -> Tensor:
        """δ, in deviations of each c."""
        return self.log_margin.exp()

    @property
    def clearance(self) -> Tensor:
        """δ, in each c's own unit."""
        return self.margin * self.unit.size

    def adapt(self, rollout: Rollout, pull: Pull, progress: float, config: EPIConfig) -> None:
        def adapt(rows: Tensor) -> None:
            (worst, stuck, multiplier), fresh = rows[:, :-2].chunk(3, -1), rows[:, -1] > 0
            worst = worst / self.clearance
            bulk = worst[fresh].nanquantile(_BULK, 0)
            self._adapt_price(bulk, config)
            if progress < config.safety_end:
                return
            # A few hard episodes that no margin mends must not widen it without end.
            counted = fresh[:, None] | (self.margin < max(_WIDEST_FOR_HARD, 2 * config.margin))
            target: Tensor | float = config.violation_target
            if self._installed:
                counted = counted & ((stuck == 0) | (stuck.mean(0) > _USUALLY_STUCK))
                # The share of the return that each margin costs.
                stake = self.clearance * multiplier.mean(0) / (rows[:, -2].abs().mean() + 1e-30)
                target = target * (stake / _DEAR).clamp(_LEAST_TARGET, 1)
            self._adapt_margin(worst.where(counted, torch.nan), bulk, target, progress, config)

        if config.safety and is_due(progress, config):
            # An episode that starts unsafe says nothing of the policy.
            first = rollout.constraint_at_start[0].minimum(rollout.constraint[0])
            counted = ~rollout.contrived[:, None] & (first <= 0)
            worst = rollout.constraint.amax(0).where(counted, torch.nan)
            stuck = _stuck(rollout, pull.by_action) if self._installed else torch.zeros_like(worst)
            # An episode that was carried on fails by drifting, which no margin mends either.
            fresh = rollout.fresh
            fresh = fresh if rollout.carried_on is None else fresh & ~rollout.carried_on
            columns = worst, stuck, pull.multiplier, pull.value[:, None], fresh[:, None]
            join_then(torch.cat(columns, -1), adapt)

    def _adapt_price(self, bulk: Tensor, config: EPIConfig) -> None:
        # It falls faster than it rises: too high a price drowns the return's gradient.
        change = (bulk > _TOO_NEAR).float() - (bulk < _TOO_FAR) * (-bulk).nan_to_num().clamp(max=3)
        self.log_price += config.price_rate * change
        self.log_price.clamp_(0.0, math.log(_MOST_PRICE))

    def _adapt_margin(
        self,
        worst: Tensor,
        bulk: Tensor,
        target: Tensor | float,
        progress: float,
        config: EPIConfig,
    ) -> None:
        """A wider one is no use while the price cannot hold this one. A narrower one gains nothing
        where no episode comes near it. `target` is the share of episodes that may violate."""
        excess = (worst > 0).float().mean(0) / target - 1
        wider = excess.clamp(max=_WIDENING) * ((bulk <= _TOO_NEAR) | (not config.price_rate))
        near = ((worst > -_NEAR).float().mean(0) / _PRESSING).clamp(max=1)
        narrower = excess * near * (self._installed or progress < _LAST_NARROWING)
        rate = config.margin_rate * (2 * (1 - progress) if self._installed else 1)
        self.log_margin += rate * torch.where(excess > 0, wider, narrower)
        widest = max(config.margin, config.max_margin)
        self.log_margin.clamp_(math.log(config.margin), math.log(widest))
