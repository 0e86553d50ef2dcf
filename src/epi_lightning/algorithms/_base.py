"""What every algorithm shares: optimisers, schedules, randomness and discounting."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from tensordict import TensorDictBase
from torch import Tensor, nn

from epi_lightning._distributed import max_over_ranks, mean_over_ranks, world_size
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._faults import NumericalFault, guarded, require_finite_rollout
from epi_lightning.algorithms._replay import Replay
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import AlgorithmConfig
from epi_lightning.epigraph._targets import discounted_time
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._soap import SOAP

# Scalars by TensorBoard tag. Tags that start with "episode/" hold one episode's series.
Diagnostics = dict[str, Any]

_RESIDUAL_STRIDE = 4
_RESIDUAL_INTERVALS = 5


class Algorithm(LightningModule):
    """A subclass sets `policy`, calls `add_optimiser`, and writes `explore` and `training_step`.

    Gradients are averaged over ranks in `descend`: DistributedDataParallel cannot follow several
    backward passes a step through different networks.
    """

    config_class: ClassVar[type[AlgorithmConfig]] = AlgorithmConfig
    normalises_observations: ClassVar[bool] = True
    policy: Policy
    worst_cost_rate: Tensor

    def __init__(self, config: AlgorithmConfig, task: TaskSpec, known: KnownTerms) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.task, self.known = config, task, known
        self.log_discount = math.log(config.discount)
        self.progress = 0.0  # share of the run that is done
        self.generator = torch.Generator()
        self.replay: Replay | None = None
        self.named_optimisers: dict[str, torch.optim.Optimizer] = {}
        self._initial_rates: dict[str, float] = {}
        self.cost_rates = Normaliser()
        self.register_buffer("worst_cost_rate", torch.tensor(torch.finfo().min))

    def __init_subclass__(cls) -> None:
        """Every `training_step` reports a non-finite quantity instead of raising."""
        super().__init_subclass__()
        if "training_step" in vars(cls):
            cls.training_step = guarded(cls.training_step)  # type: ignore[method-assign,assignment,arg-type]

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        """The "action" to take while training, its "mean", and anything else to record."""
        raise NotImplementedError

    def make_policy(self) -> Policy:
        return Policy(self.task, self.config.actor_hidden, self.config.activation)

    def add_optimiser(self, name: str, parameters: Iterable[nn.Parameter], rate: float) -> None:
        if self.config.optimiser == "soap":
            optimiser: torch.optim.Optimizer = SOAP(parameters, rate)
        else:
            optimiser = torch.optim.Adam(parameters, rate, fused=True)
        self.named_optimisers[name], self._initial_rates[name] = optimiser, rate

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return list(self.named_optimisers.values())

    def begin_iteration(self, progress: float, seed: int) -> None:
        """Schedules and randomness follow from the iteration alone, so resuming is exact."""
        self.progress = progress
        self.generator.manual_seed(seed)
        floor = self.config.final_rate
        factor = floor + (1 - floor) * (1 + math.cos(math.pi * progress)) / 2
        for name, optimiser in self.named_optimisers.items():
            optimiser.param_groups[0]["lr"] = factor * self._initial_rates[name]

    def read(self, batch: TensorDictBase) -> Rollout:
        """Check a batch, and take it into the shared running statistics."""
        rollout = Rollout.of(batch, self.task.constraints)
        require_finite_rollout(rollout)
        if self.config.discrete_time:
            rollout.dt = torch.full_like(rollout.dt, self.task.mean_dt)
        if self.normalises_observations:
            self.policy.normaliser.update(rollout.flat(rollout.observation))
        charged = self.charged_rate(rollout)
        self.cost_rates.update(rollout.flat(charged))
        spent = (charged * rollout.dt).sum(0) / rollout.dt.sum(0)
        self.worst_cost_rate.clamp_(min=max_over_ranks(spent.max()))
        return rollout

    def safety_ramp(self) -> float:
        """From 0 to 1. Agents that fear from the first step never find the best way through."""
        if not self.config.safety:
            return 0.0
        start, end = self.config.safety_start, self.config.safety_end
        if self.progress >= end or self.progress <= start:
            return float(self.progress >= end)
        return ((self.progress - start) / (end - start)) ** 2

    def charged_rate(self, rollout: Rollout) -> Tensor:
        """The cost rate that the return integrates."""
        return rollout.cost_rate

    def duration(self, rollout: Rollout) -> Tensor:
        return discounted_time(rollout.dt, self.log_discount)

    def decay(self, rollout: Rollout) -> Tensor:
        return (self.log_discount * rollout.dt).exp()

    def policy_features(self, rollout: Rollout) -> Tensor:
        return self.policy.features(*map(rollout.flat, (rollout.observation, rollout.decision_dt)))

    def terminal_value(self) -> Tensor:
        """Ending must never pay: it costs for ever more than the worst rollout so far did.

        The surcharge grows through the run. Early falls are common and hard to foresee, and at
        full price their noise drowns the task.
        """
        surcharge = self.config.terminal_cost * (0.1 + 0.9 * self.progress) * self.cost_rates.std
        return (self.worst_cost_rate + surcharge) / -self.log_discount

    def unless_terminated(self, rollout: Rollout, next_value: Tensor) -> Tensor:
        """A truncation keeps the critic's value. A termination, on the same step too, does not."""
        return torch.where(rollout.terminated, self.terminal_value(), next_value)

    @property
    def residual_weight(self) -> float:
        return 0.0 if self.config.discrete_time else self.config.residual_weight

    def residual_part(self, column: Tensor) -> Tensor:
        """The residual is costly and matters least, so it takes only part of a minibatch."""
        return column[::_RESIDUAL_STRIDE]

    def residual_loss(self, residual: Tensor) -> Tensor:
        """A residual is per second. Over a few intervals it compares with a value's error."""
        return (residual * (_RESIDUAL_INTERVALS * self.task.mean_dt)).square().mean()

    def shared_permutation(self, count: int) -> list[int]:
        """A random order that all ranks agree on."""
        keys = torch.rand(count, generator=self.generator).to(self.device)
        return mean_over_ranks(keys).argsort().tolist()

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator).to(like)

    def minibatches(self, steps: int, *columns: Tensor) -> Iterator[list[Tensor]]:
        """`steps` minibatches from shuffled passes over the columns' rows."""
        rows, size = len(columns[0]), self.config.minibatch
        passes = range(math.ceil(steps * size / rows))
        if steps:
            order = torch.cat([torch.randperm(rows, generator=self.generator) for _ in passes])
            for chosen in order[: steps * size].to(columns[0].device).split(size):
                yield [column.index_select(0, chosen) for column in columns]

    def descend(self, name: str, loss: Tensor) -> Tensor:
        """One step of the named optimiser on the mean of the ranks' losses."""
        optimiser = self.named_optimisers[name]
        parameters = optimiser.param_groups[0]["params"]
        for parameter in parameters:
            parameter.grad = None
        self.manual_backward(loss, inputs=parameters)
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        flat = mean_over_ranks(torch.cat([loss.detach()[None], *map(torch.ravel, gradients)]))
        norm = float(flat[1:].norm())
        if not math.isfinite(flat[0]):
            raise NumericalFault(f"{name} loss")
        if not math.isfinite(norm):
            raise NumericalFault(f"{name} gradient")
        if world_size() > 1 or norm > self.config.max_gradient_norm:
            flat[1:] *= min(1.0, self.config.max_gradient_norm / max(norm, 1e-30))
            parts = flat[1:].split([gradient.numel() for gradient in gradients])
            for gradient, part in zip(gradients, parts, strict=True):
                gradient.copy_(part.view_as(gradient))
        optimiser.step()
        return loss.detach()
