"""What the future is worth: discounting, and the value of an episode's end."""

import math

import torch
from torch import Tensor, nn

from epi_lightning._distributed import max_then
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import LearnerConfig
from epi_lightning.epigraph._targets import discounted_time
from epi_lightning.networks._normaliser import Normaliser

_UNDISCOUNTED = 50.0  # episodes: the half-life where the clock's end is a real end
_CRITICS_SIGHT = 60  # decisions
_MEMORY = 0.95  # of the trust, since a critic follows a new discount only slowly


class Horizon(nn.Module):
    worst_cost_rate: Tensor
    trust: Tensor  # in a learned path's slopes, lately, from 0 to 1

    def __init__(self, config: LearnerConfig, task: Problem) -> None:
        super().__init__()
        self.config, self.task = config, task
        self.episode = task.steps * task.mean_dt
        half_life = self.episode * (_UNDISCOUNTED if task.finite_horizon else config.horizon)
        self.log_discount = math.log(config.discount or 0.5) / (1 if config.discount else half_life)
        self._own_log_discount = self.log_discount
        self.cost_rates = Normaliser()
        self.register_buffer("worst_cost_rate", torch.tensor(torch.finfo().min))
        self.register_buffer("trust", torch.tensor(0.0))

    def take_trust(self, trust: float) -> None:
        self.trust.mul_(_MEMORY).add_((1 - _MEMORY) * trust)

    def follow_trust(self) -> None:
        """A path's slopes reach far. A critic that must lead learns only a short horizon well."""
        if not (self.config.discount or self.task.finite_horizon):
            own = self._own_log_discount
            short = min(own, math.log(0.5) / (_CRITICS_SIGHT * self.task.mean_dt))
            self.log_discount = short * (own / short) ** float(self.trust)

    @property
    def is_long(self) -> bool:
        """Whether what follows the clock's end still weighs on the start of an episode."""
        return math.exp(self.log_discount * self.episode) > 0.25

    def measure(self, rollout: Rollout) -> None:
        self.cost_rates.update(rollout.flat(rollout.charged_rate))
        spent = (rollout.charged_rate * rollout.dt).sum(0) / rollout.dt.sum(0)
        max_then(spent.max(), lambda worst: self.worst_cost_rate.clamp_(min=worst))

    def duration(self, dt: Tensor) -> Tensor:
        return discounted_time(dt, self.log_discount)

    def decay(self, dt: Tensor) -> Tensor:
        return (self.log_discount * dt).exp()

    def terminal_value(self, progress: float) -> Tensor:
        """Ending must never pay: it costs for ever more than the worst rollout so far did.

        The surcharge grows through the run. Early falls are common and hard to foresee, and at
        full price their noise drowns the task.
        """
        surcharge = self.config.terminal_cost * (0.1 + 0.9 * progress) * self.cost_rates.std
        rate = self.worst_cost_rate + surcharge
        if self.task.finite_horizon:
            return rate.clamp(min=0) * self.episode
        return rate / -self.log_discount

    def is_over(self, rollout: Rollout) -> Tensor:
        """Where nothing follows. Without a final cost, the system runs on past the clock's end."""
        return rollout.ended if self.task.finite_horizon else rollout.terminated

    def end_value(self, rollout: Rollout, progress: float) -> Tensor:
        """The value after an episode that is over."""
        return rollout.final_cost + torch.where(rollout.failed, self.terminal_value(progress), 0.0)

    def unless_over(self, rollout: Rollout, next_value: Tensor, progress: float) -> Tensor:
        return torch.where(self.is_over(rollout), self.end_value(rollout, progress), next_value)
