"""Each constraint's unit, margin and price, which follow the episodes."""

import math

import torch
from torch import Tensor, nn

from epi_lightning._distributed import join_then
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import EPIConfig
from epi_lightning.networks._spread import Spread

_FIRST_MARGIN = 0.13
_MOST_PRICE = 100.0  # times the least, so that a constraint which cannot be kept does no more harm
_BULK = 0.8  # the quantile of the episodes' worst c that the price holds at the margin
_TOO_NEAR, _TOO_FAR = -0.7, -1.3  # margins
_WIDENING = 3.0  # times the rate of narrowing, at the most
_LAST_NARROWING = 0.85  # share of the run
_PRESSING = 0.25  # share of episodes near a margin, from which it narrows at the full rate


class Caution(nn.Module):
    """The price keeps most episodes a margin away, and the margin is as wide as the rest need."""

    log_margin: Tensor
    log_price: Tensor

    def __init__(self, config: EPIConfig, constraints: int) -> None:
        super().__init__()
        self.config, self.unit = config, Spread(constraints)
        self._widest = max(config.margin, config.max_margin)
        self.register_buffer("log_margin", torch.zeros(constraints))
        self.register_buffer("log_price", torch.zeros(constraints))
        self.start_again()

    def start_again(self) -> None:
        first = max(self.config.margin, _FIRST_MARGIN if self.config.margin_rate else 0.0)
        self.log_margin.fill_(math.log(min(first, self._widest)))
        self.log_price.zero_()

    @property
    def margin(self) -> Tensor:
        """δ, in deviations of each c."""
        return self.log_margin.exp()

    @property
    def clearance(self) -> Tensor:
        """δ, in each c's own unit."""
        return self.margin * self.unit.size

    def measure(self, rollout: Rollout, progress: float, least_margin: float = 0.0) -> None:
        self.unit.update(rollout.constraint)
        # An episode that starts unsafe says nothing of the policy.
        counted = ~rollout.replayed[:, None] & (rollout.constraint_at_start[0] <= 0)
        worst = rollout.constraint.amax(0).where(counted, torch.nan)
        rows = torch.cat([worst, rollout.fresh[:, None]], -1)
        join_then(
            rows, lambda rows: self._adapt(rows[:, :-1], rows[:, -1] > 0, progress, least_margin)
        )

    def _adapt(self, worst: Tensor, fresh: Tensor, progress: float, least_margin: float) -> None:
        config, worst = self.config, worst / self.clearance
        if config.safety and progress >= 0.8 * config.safety_end:
            bulk = worst[fresh].nanquantile(_BULK, 0)
            self.log_price += config.price_rate * (
                (bulk > _TOO_NEAR) * 1.0 - (bulk < _TOO_FAR) * 1.0
            )
            self.log_price.clamp_(0.0, math.log(_MOST_PRICE))
            if progress >= config.safety_end:
                excess = (worst > 0).float().mean(0) / config.violation_target - 1
                # A wider margin is no use while the price cannot hold this one, and a narrower
                # one gains nothing where no episode comes near it.
                wider = excess.clamp(max=_WIDENING) * (
                    (bulk <= _TOO_NEAR) | (not config.price_rate)
                )
                near = ((worst > -2).float().mean(0) / _PRESSING).clamp(max=1)
                narrower = excess * near * (progress < _LAST_NARROWING)
                self.log_margin += config.margin_rate * torch.where(excess > 0, wider, narrower)
        least = min(max(config.margin, least_margin), self._widest)
        self.log_margin.clamp_(math.log(least), math.log(self._widest))
