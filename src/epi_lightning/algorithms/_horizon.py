"""What the future is worth: discounting, and the value of an episode's end."""

import math

import torch
from torch import Tensor, nn

from epi_lightning._distributed import max_then
from epi_lightning._spec import TaskSpec
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import AlgorithmConfig
from epi_lightning.epigraph._targets import discounted_time
from epi_lightning.networks._normaliser import Normaliser


class Horizon(nn.Module):
    worst_cost_rate: Tensor

    def __init__(self, config: AlgorithmConfig, task: TaskSpec) -> None:
        super().__init__()
        self.config, self.task = config, task
        self.log_discount = math.log(config.discount)
        self.cost_rates = Normaliser()
        self.register_buffer("worst_cost_rate", torch.tensor(torch.finfo().min))

    def measure(self, rollout: Rollout, charged_rate: Tensor) -> None:
        self.cost_rates.update(rollout.flat(charged_rate))
        spent = (charged_rate * rollout.dt).sum(0) / rollout.dt.sum(0)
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
        return (self.worst_cost_rate + surcharge) / -self.log_discount

    def unless_terminated(self, rollout: Rollout, next_value: Tensor, progress: float) -> Tensor:
        """A truncation keeps the critic's value. A termination, on the same step too, does not."""
        return torch.where(rollout.terminated, self.terminal_value(progress), next_value)
