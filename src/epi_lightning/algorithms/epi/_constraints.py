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
_MOST_MULTIPLIER = 100.0  # times its floor: a constraint that cannot be kept does no more harm
_AFTER_A_FAILURE = 1.3, 0.15  # times the back-off, and more for each e-fold that a test was off
_ROAMING = 2.5  # times the starts' distance from a limit
_LOST = 1.0  # deviations past the limit, from which no back-off would have saved an episode
_FAR = 0.3  # deviations beyond the back-off, from which an episode is no near miss
# Where episodes are screened. Levels of c are in back-offs.
_LEAST_MULTIPLIER = 0.25  # times its floor, since near misses get more than their share of a batch
_MOST_FOR_A_FEW = 4.0  # times its floor, where the bulk of the episodes needs no more
_NEAR_MISSES, _HELD_AT = 0.9, -0.8  # the multiplier holds this quantile of them there
_EDGE = 3  # of the nearest episodes, whose mean is the edge of the tail
_SLOWING = 0.4  # the last share of the run, in which narrowing slows to a stop
_WIDEST_SCREENED = 0.3  # deviations
# And where training sees only its batches:
_BULK, _TOO_NEAR, _TOO_FAR = 0.8, -0.7, -1.3  # the multiplier holds this quantile between those
_WIDENING = 3.0  # times the rate of narrowing, at the most
_NEAR, _PRESSING = -3.0, 0.25  # with so many episodes so near, a back-off narrows at the full rate
_LAST_NARROWING = 0.85  # of the run


def adapts(progress: float, config: EPIConfig) -> bool:
    return progress >= _EARLY * config.safety_end


class ConstraintWeights(nn.Module):
    """The multiplier keeps the episodes that are trained on a back-off away from the limit.

    The back-off is as wide as those that are not trained on need.
    """

    log_back_off: Tensor
    log_multiplier: Tensor  # above its floor
    least_back_off: Tensor  # that failed tests have shown to be needed
    screened: Tensor
    reach: Tensor  # of c in the rarest episodes, as the last screening suggests, in deviations

    def __init__(self, config: EPIConfig, task: Problem) -> None:
        super().__init__()
        self.task, self.unit = task, Spread(task.constraints)
        self.register_buffer("log_back_off", torch.zeros(task.constraints))
        self.register_buffer("log_multiplier", torch.zeros(task.constraints))
        self.register_buffer("least_back_off", torch.zeros(task.constraints))
        self.register_buffer("screened", torch.tensor(False))
        self.register_buffer("reach", torch.zeros(task.constraints))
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

    def far_outside(self, rollout: Rollout, v_cons: Tensor) -> Tensor:
        """From 0 to 1, as a path will go far past a limit. Safety is not eased in for those.

        Early actors may cut through an obstacle. To roam without bound would only spoil their
        scales, and drive their outputs to where no slope brings them back in time.
        """
        room = _ROAMING * rollout.constraint_at_start[0].abs().mean(0)
        return (v_cons / room.where(room > 0, torch.inf) - 1).clamp(0, 1)

    def has_left(self, rollout: Rollout) -> Tensor:
        """[steps, episodes], where a path is wholly `far_outside`.

        A model seldom holds out there, and the slopes of what follows drown those that lead back.
        """
        along = self.task.constraints - self.task.final_constraints
        return (self.far_outside(rollout, rollout.constraint)[..., :along] == 1).any(-1)

    def tail_weights(self, v_cons: Tensor, tail: Tensor) -> Tensor:
        """More for the rare paths that cross the back-off than for the many that touch it."""
        return 1 + tail * (v_cons / self.clearance + 1).clamp(0, 2)

    def nearness(self, worst: Tensor) -> Tensor:
        """As `Algorithm.nearness`."""
        nearness = (worst / self.unit.size + self.back_off).amax(-1)
        return nearness.where(nearness > -_FAR, -torch.inf)

    def take_screening(self, worst: Tensor) -> None:
        """Rarer episodes are taken to reach as far beyond these as these are spread."""
        greatest = joined(worst.clamp(-1e30, 1e30)).topk(len(worst), 0).values
        greatest = (greatest / self.unit.size).clamp(-1e3, 1e3)
        # Lost episodes are mended by running them again. The others show what back-off is needed.
        greatest = greatest.where(greatest < _LOST, greatest[-1]).sort(0, descending=True).values
        edge = greatest[:_EDGE].mean(0)
        thickness = (edge - greatest[-1]).where(greatest[-1] > -1e3, 0.0)
        self.reach.copy_(edge + thickness)
        self.screened.fill_(True)

    def widen(self, violated: Tensor, shortfall: float, config: EPIConfig) -> None:
        least, more = _AFTER_A_FAILURE
        factor = least + more * min(max(math.log(shortfall), 0.0), 4.0)
        wider = (factor * self.back_off).clamp(max=config.max_margin)
        self.least_back_off.copy_(wider.where(violated, self.least_back_off))

    def adapt(self, rollout: Rollout, progress: float, config: EPIConfig) -> None:
        if not (config.safety and adapts(progress, config)):
            return
        # An episode that starts unsafe says nothing of the policy.
        first = rollout.constraint_at_start[0].minimum(rollout.constraint[0])
        worst = rollout.constraint.amax(0).where(first <= 0, torch.nan) / self.clearance
        # One that was carried on fails by drifting, which no back-off mends.
        marks = torch.stack([rollout.fresh & ~rollout.carried_on, ~rollout.fresh], -1)
        worst, *marked = joined(torch.cat([worst, marks], -1)).split([worst.shape[1], 1, 1], -1)
        fresh, near_misses = (worst.where(it > 0, torch.nan) for it in marked)
        if self.screened:
            rise, widening = self._by_screening(fresh, near_misses, progress)
        else:
            rise, widening = self._by_the_batch(fresh, progress, config)
        least = _LEAST_MULTIPLIER if self.screened else 1.0
        self.log_multiplier += config.price_rate * rise
        self.log_multiplier.clamp_(math.log(least), math.log(_MOST_MULTIPLIER))
        if progress >= config.safety_end:
            self.log_back_off += config.margin_rate * widening
            self.log_back_off.clamp_(max=math.log(config.max_margin))
            self.log_back_off.clamp_(min=self.least_back_off.clamp(min=config.margin).log())

    def _by_screening(
        self, fresh: Tensor, near_misses: Tensor, progress: float
    ) -> tuple[Tensor, Tensor]:
        """How fast the multiplier should rise, and the back-off widen."""
        level = near_misses.nanquantile(_NEAR_MISSES, 0).nan_to_num(-torch.inf)
        too_near = (2 * self.reach / self.back_off).clamp(-1, 0.5)
        rise = (level - _HELD_AT).clamp(-1, 1).maximum(too_near)
        # Wound up for a few episodes, it would drown the cost, and with it the actors' skill.
        is_high = self.log_multiplier > math.log(_MOST_FOR_A_FEW)
        is_spent = is_high & ~(fresh.nanquantile(_BULK, 0) > _TOO_NEAR)
        # A wider back-off is no use while the multiplier can still be raised to hold this one.
        can_widen = ((level < _HELD_AT / 3) | is_spent) & (self.back_off < _WIDEST_SCREENED)
        wider = too_near * can_widen
        # The last steps are small, so the policy is slow to show that a back-off is too narrow.
        narrower = too_near * min(1.0, (1 - progress) / _SLOWING)
        return rise.where(~is_spent, rise.clamp(max=-0.5)), wider.where(too_near > 0, narrower)

    def _by_the_batch(
        self, fresh: Tensor, progress: float, config: EPIConfig
    ) -> tuple[Tensor, Tensor]:
        """A batch shows no rare episode, but its exploration noise makes a few violate instead."""
        bulk, count = fresh.nanquantile(_BULK, 0), fresh.isfinite().sum(0).clamp(min=1)
        # The multiplier falls faster than it rises: too high a one drowns the return's gradient.
        rise = (bulk > _TOO_NEAR).float() - (bulk < _TOO_FAR) * (-bulk).nan_to_num().clamp(max=3)
        excess = (fresh > 0).sum(0) / count / config.violation_target - 1
        wider = excess.clamp(max=_WIDENING) * ((bulk <= _TOO_NEAR) | (not config.price_rate))
        # A narrower one gains nothing where no episode comes near it.
        near = ((fresh > _NEAR).sum(0) / count / _PRESSING).clamp(max=1)
        # A small batch seldom shows a violation, so one without any must count for less.
        near = near * ((1 + _WIDENING) * count * config.violation_target).clamp(max=1)
        return rise, torch.where(excess > 0, wider, excess * near * (progress < _LAST_NARROWING))
