"""What the built-in algorithms share: checked rollouts, minibatches and the ramp of safety."""

import math
from collections.abc import Iterator
from functools import cache

import torch
from tensordict import TensorDictBase
from threadpoolctl import ThreadpoolController
from torch import Tensor

from epi_lightning._distributed import together
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._faults import NumericalFault, require_finite_rollout
from epi_lightning.algorithms.core._horizon import Horizon
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import LearnerConfig
from epi_lightning.epigraph import _losses
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._slots import TeamCritics

_RESIDUAL_STRIDE = 4

_thread_pools = cache(ThreadpoolController)


def start_at_rest(network: StackedMLP) -> None:
    """Until a batch has given the observations a scale, actions must not depend on their units."""
    torch.nn.init.zeros_(network.layers[-1].weight)  # type: ignore[arg-type]


class Learner(Algorithm):
    config: LearnerConfig

    def __init__(self, config: LearnerConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.horizon = Horizon(config, task)

    def make_critics(self, heads: int) -> Critics:
        shape = self.config.critic_hidden, self.config.activation
        if self.task.team:
            return TeamCritics(heads, self.task, *shape)
        return Critics(heads, self.task.state_dim, *shape)

    def training_step(self, batch: TensorDictBase, batch_idx: int = 0) -> Diagnostics:
        """The iteration's diagnostics, or {"fault": the quantity that was not finite}."""
        try:
            # NumPy gets only small products, on which more threads would just spin.
            with _thread_pools().limit(limits=1, user_api="blas"):
                report = self.learn(batch)
        except NumericalFault as fault:
            return {"fault": self.descent.fault or str(fault)}
        return {"fault": self.descent.fault} if self.descent.fault else report

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        """One iteration. Scalars are this rank's own: they are averaged when they are logged."""
        raise NotImplementedError

    def read(self, batch: TensorDictBase) -> Rollout:
        """Check a batch, and take it into the running statistics."""
        rollout = Rollout.of(batch, self.task.constraints)
        if self.task.control_levels:  # slopes pass straight through the rounding
            rollout.commanded = self.policy.on_levels(rollout.commanded)
        self.cut_short(rollout)
        if self.task.free_ends:
            rollout.succeeded = rollout.terminated
        if self.config.discrete_time:
            rollout.dt = torch.full_like(rollout.dt, self.task.mean_dt)
        if held := self.task.held_controls:  # they jump as an interval begins, and then stand
            rollout.state = torch.cat(
                [rollout.state[..., :-held], rollout.next_state[..., -held:]], -1
            )
        rollout.charged_rate = self.charged_rate(rollout)
        with together():
            require_finite_rollout(rollout)
            self.measure(rollout)
        if self.task.final_constraints:
            rollout.look_ahead(self.task.final_constraints)
        return rollout

    def cut_short(self, rollout: Rollout) -> None:
        """A learner may end episodes sooner than the task did."""

    @property
    def normalises_observations(self) -> bool:
        return True

    def measure(self, rollout: Rollout) -> None:
        """Update running statistics. They share one reduction, so none changes before the end."""
        if self.normalises_observations:
            # A state that drifts for ever must not blur the scale on which episodes are decided.
            new = rollout.valid & ~rollout.carried_on
            self.policy.normaliser.update(rollout.observation[new])
        self.horizon.measure(rollout)

    @property
    def _settings(self) -> LearnerConfig:
        """Those in force, which an algorithm may change in the course of a run."""
        return self.config

    def safety_ramp(self) -> float:
        """From 0 to 1. With its whole weight from the start, a constraint blocks the best route."""
        if not self.config.safety:
            return 0.0
        start, end = self._settings.safety_start, self._settings.safety_end
        if self.progress >= end or self.progress <= start:
            return float(self.progress >= end)
        return ((self.progress - start) / (end - start)) ** 2

    def charged_rate(self, rollout: Rollout) -> Tensor:
        """The cost rate that the return integrates."""
        return rollout.cost_rate

    @property
    def residual_weight(self) -> float:
        return 0.0 if self.config.discrete_time else self.config.residual_weight

    def residual_part(self, column: Tensor) -> Tensor:
        """The residual is costly and matters least, so it takes only part of a minibatch."""
        return column[::_RESIDUAL_STRIDE]

    def residual_loss(self, residual: Tensor) -> _losses.Loss:
        """Of HJB residuals [n, heads], in deviations of the value for each unit of time."""
        return _losses.residual_loss(residual, self.task.mean_dt)

    def minibatches(self, steps: int, *columns: Tensor) -> Iterator[list[Tensor]]:
        """`steps` minibatches from shuffled passes over the columns' rows."""
        rows, size = len(columns[0]), self.config.minibatch
        passes = range(math.ceil(steps * size / rows))
        if steps:
            order = torch.cat([torch.randperm(rows, generator=self.generator) for _ in passes])
            for chosen in order[: steps * size].to(columns[0].device).split(size):
                yield [column.index_select(0, chosen) for column in columns]
