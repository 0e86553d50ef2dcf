"""Trains a guard. EPI learns its fallback, and branched episodes teach its constraint value."""

import math
from typing import NamedTuple

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import joined
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.networks._guard import Guard
from epi_lightning.networks._spread import Spread

_HIDDEN, _STEPS, _MINIBATCH = (64, 64), 24, 512
_SETTLED = 0.35  # share of the run, from which the margin moves
# In deviations of c.
_LEAST_MARGIN, _MOST_MARGIN = 0.05, 1.0
_TELLING = 0.4  # and a margin. Farther from its threshold, a value need only be on the right side.
_SHARPNESS, _WIDEST = 6.0, 0.04  # the loss's width is a margin over the first, up to the second
_MOST_WEIGHT = 40.0  # of a label above the value, beside one below
_TAIL, _EDGE = 32, 3  # of the nearest episodes
_UNTOUCHED = 0.1  # deviations short of the margin, from which an episode says nothing of the guard
_LUCK = 10.0  # a test is passed only if the true risk is about so many times smaller
_PACE, _AFTER_A_FAILURE = 0.3, 1.3


class Branches(NamedTuple):
    """Decisions at which some action was tried, after which the fallback took over."""

    features: Tensor
    move: Tensor  # that action, less the fallback's
    worst: Tensor  # [n, constraints], the worst c that followed


class _Given(Spread):
    """A fallback that kept so many of its own deviations from a limit would flee for ever."""

    def update(self, values: Tensor) -> None:
        pass


class Guarding(Algorithm):
    """What `epi` is on a task that has a `guard`."""

    config_class = EPIConfig
    policy: Guard  # type: ignore[assignment]
    least_margin: Tensor

    def __init__(self, config: EPIConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.learner = learner = EPI(config, task, known)
        learner.constraints.unit = _Given(task.constraints)
        self.descent, self.replay = learner.descent, learner.replay
        self.policy = Guard(task, learner.policy, _HIDDEN)
        self.add_optimiser("guard", self.policy.network, config.critic_rate)
        self.register_buffer("least_margin", torch.full((task.constraints,), _LEAST_MARGIN))
        self.branches: Branches | None = None

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed + 1, stride)
        self.learner.begin_iteration(progress, seed, stride)

    def training_step(self, batch: TensorDictBase, batch_idx: int = 0) -> Diagnostics:
        report, guard = self.learner.training_step(batch), self.policy
        if "fault" in report or not self.branches:
            return report
        count = len(self.branches.move)
        for rows in torch.randint(count, (_STEPS, _MINIBATCH), generator=self.generator):
            columns = (it[rows].to(self.device) for it in self.branches)
            loss = self.descend("guard", self._loss(*columns))
        return report | {"loss/guard": loss, "safety/guard_margin": guard.margin.max()}

    def take_unit(self, c: Tensor) -> None:
        """From c [steps, episodes, constraints] under the controller alone, while it is safe."""
        spread = Spread(c.shape[-1]).to(self.device)
        spread.update(c.to(self.device).clamp(-1e30, 0))
        for unit in (self.policy.unit, self.learner.constraints.unit.size):
            unit.copy_(spread.size)

    def _loss(self, features: Tensor, move: Tensor, worst: Tensor) -> Tensor:
        """Its minimum is the entropic risk of the worst c, which allows for what is left to chance.

        By Chernoff's bound, a label is then seldom a margin above it, whatever its distribution.
        """
        guard, width = self.policy, (self.policy.margin / _SHARPNESS).clamp(max=_WIDEST)
        values, slopes = guard.faces(features)
        faces = values + (slopes * move[:, None, None]).sum(-1)
        # The greatest, but a face that is nearly so learns too.
        soft = (faces / width[:, None]).logsumexp(-1) * width
        value = soft + (faces.amax(-1) - soft).detach()
        low, high = -2 * guard.margin - _TELLING, torch.full_like(width, _TELLING)
        label = (worst / guard.unit).clamp(low, high)
        is_right = ((label <= low) & (value < low)) | ((label >= high) & (value > high))
        miss = (label - value) / width * ~is_right
        capped = miss.clamp(max=math.log(_MOST_WEIGHT))
        return (width * (capped.exp() * (1 + miss - capped) - miss - 1)).mean()

    def take_overshoots(self, overshoot: Tensor, risk: float) -> None:
        """How far fresh episodes [n, constraints] went into the margin, in deviations.

        The margin follows where an exponential tail through the nearest would be as rare as `risk`.
        """
        if self.progress < _SETTLED:
            return
        overshoot, margin = joined(overshoot.to(self.device)), self.policy.margin
        count = max(_EDGE + 1, min(_TAIL, len(overshoot) // 4))
        tail = overshoot.topk(count, 0).values.clamp(min=-_UNTOUCHED)
        edge, rank = tail[:_EDGE].mean(0), math.factorial(_EDGE) ** (1 / _EDGE)
        further = max(0, math.log(_LUCK * rank / (len(overshoot) * risk))) / math.log(count / rank)
        needed = edge + further * (edge - tail[-1])
        margin *= (needed / margin).clamp(0.5, 2) ** _PACE
        margin.clamp_(max=_MOST_MARGIN).clamp_(min=self.least_margin)

    def take_failed_test(self, violated: Tensor, shortfall: float) -> None:
        wider = (_AFTER_A_FAILURE * self.policy.margin).clamp(max=_MOST_MARGIN)
        self.least_margin.copy_(wider.where(violated, self.least_margin))
