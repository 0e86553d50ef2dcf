"""Policy evaluation: what the critics say of a rollout, and what they are fitted to."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from epi_lightning._distributed import mean_over_ranks, min_over_ranks, together
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.algorithms.core._horizon import Horizon
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._models import Models
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.epigraph._costates import Stage, return_stage
from epi_lightning.epigraph._hamiltonian import return_hamiltonian
from epi_lightning.epigraph._targets import return_targets
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._spread import Spread

_FITTED_EVERY = 4  # iterations, where no costate reads the critics
_STILL = 0.3  # deviations of the state
_TRACE = 1.0, 0.97  # with the task's own f, and with a learned one
_TRACE_WITH_ENDS = 0.9  # no slope along a path shows when it will end, so the critic must
_CONTACT_TRACES, _TRACE_LOST = (0.5, 0.85), 1.4  # the latter for each unit of f's relative error
_TRACE_SURPRISED = 50.0  # lost for each deviation of V_ret by which the models miss one interval
_GOOD_ENOUGH = 0.03  # deviations of V_ret: the critic's error, times its share of a costate


class Values(NamedTuple):
    """The critics before and after each interval, [steps, episodes, heads]."""

    now: Tensor
    later: Tensor
    later_gradient: Tensor  # [transitions, heads, d], of those whose trace is under 1
    advantage: Tensor  # [steps, episodes], of V_ret's target, once `return_head` has found that


@dataclass
class PolicyEvaluation:
    """Of V_ret. EPI's subclass adds the heads of V_cons."""

    config: ValueGradientConfig
    task: Problem
    critics: Critics
    models: Models
    horizon: Horizon
    state_spread: Spread

    def __post_init__(self) -> None:
        self.usual_trace = _TRACE[self.models.learns_dynamics]

    def follow_model_error(self, report: Diagnostics) -> None:
        """With contacts, a long product of Jacobians is only as good as the model."""
        if self.task.contacts:
            (least, most), error = _CONTACT_TRACES, float(report["model/dynamics_error"])
            self.usual_trace = min(most, max(least, 1 - _TRACE_LOST * error))

    @property
    def measures_trust(self) -> bool:
        """Whether each batch decides between a learned path's slopes and the critics'.

        Equations are smooth. What their models miss at first is no reason to leave the path.
        """
        return self.task.is_black_box and self.config.return_trace is None

    @torch.no_grad()
    def surprise(self, rollout: Rollout, values: Values) -> float:
        """By how much the models miss an interval's cost and the value after it, in deviations.

        That is what a slope along the path cannot see: an impact, a bonus, or an early end.
        """
        columns = rollout.state, rollout.applied, rollout.dt
        state, action, dt = (it.flatten(0, 1) for it in columns)
        moved = self.models.dynamics(state, action, dt) * dt[:, None]
        foreseen = self.models.cost_rate(state + moved / 2, action, dt) * dt
        foreseen += self.critics(state + moved, 1)[:, 0]
        seen = rollout.cost_rate * rollout.dt + values.later[..., 0]
        missed = seen - foreseen.view_as(seen)
        missed = missed[rollout.valid & (rollout.terminated | ~rollout.last)]
        squared = (missed / self.critics.values.std[0]).square().mean().nan_to_num()
        return float(mean_over_ranks(squared).sqrt())

    def is_good_enough(self, squared_error: Tensor) -> bool:
        """Of V_ret's critic, in deviations. The more the actors read it, the better it must be."""
        if not self.measures_trust:
            return True
        return bool(mean_over_ranks((1 - self.usual_trace) * squared_error.sqrt()) < _GOOD_ENOUGH)

    def trace(self, rollout: Rollout, per_interval: float | None) -> Tensor:
        """A λ that fades with time and not with the count of decisions."""
        per_interval = self.usual_trace if per_interval is None else per_interval
        return per_interval ** (rollout.dt / self.task.mean_dt) * ~rollout.last

    def traces(self, rollout: Rollout) -> Tensor:
        """Of each head's costate, [steps, episodes, heads]."""
        per_interval = self.config.return_trace
        hidden_end = self.task.finite_horizon and self.models.known.final_cost is None
        unforeseen = rollout.failed if self.models.known.goal else rollout.terminated
        if per_interval is None and (hidden_end or unforeseen.any()):
            per_interval = min(self.usual_trace, _TRACE_WITH_ENDS)
        return self.trace(rollout, per_interval)[..., None]

    @property
    def heads_read(self) -> int:
        """With the task's own f, the rollout's own constraints take the place of V_cons."""
        reads_all = self.models.learns_dynamics or self.config.critics_lead
        return self.critics.network.members if reads_all else 1

    @torch.no_grad()
    def values(self, rollout: Rollout, progress: float, everywhere: bool = False) -> Values:
        """Gradients are found where a costate reads them, or else `everywhere`."""
        critics, heads, reached = self.critics, self.heads_read, rollout.reached
        if (read := (self.traces(rollout) < 1).any(-1) | everywhere).all():
            later, gradient = critics.with_gradient(reached)
            later, gradient = later[..., :heads], gradient.flatten(0, 1)
        else:
            later, gradient = critics(reached, heads), critics.with_gradient(reached[read])[1]
        now, starts = later.roll(1, 0), rollout.last.roll(1, 0)
        now[starts] = critics(rollout.state[starts], heads)
        if self.horizon.is_long and not self.task.finite_horizon:
            # An episode that began late is cut off by the batch, where others have gone on.
            at_clocks_end = ~rollout.last[:-1].any(0) & ~rollout.terminated[-1]
            trust = self.settledness(rollout).where(at_clocks_end, 1.0)
            # An environment's rewards may come and go, so one decision's says little.
            recent = 1 if self.task.offers_cost else max(1, len(rollout.dt) // 10)
            steady = rollout.charged_rate[-recent:].mean(0) / -self.horizon.log_discount
            later[-1, :, 0] = steady.lerp(later[-1, :, 0], trust)
            gradient[-len(trust) :, 0] *= trust[:, None]
        later[..., 0] = self.horizon.unless_over(rollout, later[..., 0], progress)
        gradient[:, 0] = self._terminal_gradient(rollout, read, gradient[:, 0])
        return Values(now, later, gradient, torch.zeros_like(rollout.dt))

    def settledness(self, rollout: Rollout) -> Tensor:
        """From 0 to 1: how still each episode stood in its last quarter.

        Beyond a state that is still on its way at the clock's end, nothing was ever seen. The
        critic would feed on its own extrapolation there, and diverge.
        """
        moved = (rollout.next_state[-1] - rollout.state[len(rollout.dt) * 3 // 4]).abs()
        return (-((moved / self.state_spread.size).amax(-1) / _STILL).square()).exp()

    @torch.enable_grad()
    def _terminal_gradient(self, rollout: Rollout, read: Tensor, gradient: Tensor) -> Tensor:
        """A failure costs the same anywhere, and the critic knows nothing past a runaway.

        Where the goal has no slope of its own, a success keeps the critic's, to come sooner.
        """
        known, over = self.models.known, self.horizon.is_over(rollout) & read
        over = over if known.goal else over & ~rollout.succeeded
        gradient = gradient * torch.cat([rollout.valid[1:], rollout.valid[-1:]])[read][:, None]
        if (final_cost := known.final_cost) is None or not over.any():
            return gradient * ~(over & rollout.terminated)[read][:, None]
        state = rollout.next_state[over].requires_grad_()
        (slope,) = torch.autograd.grad(final_cost(state).sum(), state)
        return gradient.index_put((over[read],), slope)

    def return_head(self, rollout: Rollout, values: Values) -> tuple[Tensor, Stage]:
        """V_ret's target [steps, episodes, 1], and its stage of the costate recursion."""
        if self.measures_trust:
            lost = _TRACE_SURPRISED * self.surprise(rollout, values)
            self.usual_trace = min(_TRACE[1], max(0.0, 1 - lost))
            self.horizon.take_trust(self.usual_trace / _TRACE[1])
        duration, decay = self.horizon.duration(rollout.dt), self.horizon.decay(rollout.dt)
        shares, shaping = self.models.cost_shares, rollout.shaping
        slopes = [self.models.cost_gradients(rollout, it) for it in shares]
        by_state, by_action = (torch.stack(it) for it in zip(*slopes, strict=True))
        # No slope passes a set point's change. The least mean cost would hedge against the next
        # one, and so rest short of the present one.
        carry = decay * rollout.aim_kept
        stage = return_stage(
            by_state.mean(0), by_action.mean(0) + shaping.by_action, duration, carry
        )
        # That stage shares l's slope equally between the interval's ends.
        later = (by_state * (by_state.new_tensor(shares) - 0.5).view(-1, 1, 1, 1)).mean(0)
        stage.by_state = stage.by_state - (later * duration[..., None])[:, :, None]
        later = later + shaping.by_next_state
        stage.by_next_state = stage.by_next_state + (later * duration[..., None])[:, :, None]
        cost = (rollout.charged_rate + shaping.rate) * duration
        trace = self.trace(rollout, self.config.target_trace)
        target = return_targets(cost, decay, values.later[..., 0], trace, rollout.last)
        values.advantage.copy_(target - values.now[..., 0])
        return target[..., None], stage

    def measure(self, rollout: Rollout, target: Tensor, return_spread: Spread) -> None:
        with together():
            require_finite({"value target": target})
            self.critics.values.update(rollout.flat(target))
            return_spread.update(target[..., :1])

    def rests(self, rollout: Rollout, iteration: int) -> bool:
        """Where every trace is 1, no costate reads a critic before the clock's end."""
        if self.task.charges_switching or self.config.critics_lead:  # the actors read them
            return False
        if not iteration % _FITTED_EVERY:
            return False
        # An episode may end early on one rank alone, and all must take the same steps.
        return bool(min_over_ranks((self.traces(rollout)[:-1] == 1).all().float()))

    def columns(self, rollout: Rollout, target: Tensor) -> list[Tensor]:
        """The state and target of each `fitted` transition, and then its x, f, l and c midway.

        At an interval's middle, its mean rate is the true one to second order.
        """
        constraint = (rollout.constraint_at_start + rollout.constraint_at_end) / 2
        midway = rollout.middle, rollout.rate, rollout.charged_rate + rollout.shaping.rate
        columns = rollout.state, target, *midway, constraint
        return [it.flatten(0, 1).index_select(0, rollout.fitted) for it in columns]

    def predict(self, state: Tensor, middle: Tensor, *terms: Tensor) -> tuple[Tensor, ...]:
        """V and ∇V at `state`, and the HJB residual at `middle` in deviations of V."""
        size = len(state)
        value, gradient = self.critics.with_gradient(torch.cat([state, middle]), trainable=True)
        residual = self.residuals(value[size:], gradient[size:], *terms)
        return value[:size], gradient[:size], residual / self.critics.values.std

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        discount = self.horizon.log_discount
        return return_hamiltonian(value[:, 0], gradient[:, 0], rate, cost_rate, discount)[:, None]
