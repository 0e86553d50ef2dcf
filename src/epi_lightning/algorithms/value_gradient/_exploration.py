"""How the actors explore through a run: their noise, and how much of each episode they run."""

from collections.abc import Callable

import torch
from torch import Tensor

from epi_lightning._problem import Problem
from epi_lightning.config.schema._algorithms import ValueGradientConfig

# A policy leaves room for its own noise, at a cost. An indicator has no other way to make room.
_LAST_NOISE, _LAST_NOISE_WITH_INDICATOR = 0.003, 0.05
_FIRST_SHARE = 0.1  # of an episode
_GROWN_AFTER, _GROWN_BY = 60, 0.3  # iterations, or this share of the run if that is sooner
_FEWEST_TO_GROW = 100  # iterations
_DECISIONS = 8.0, 40.0  # for which each part of the slow noise lasts


def white_noise(config: ValueGradientConfig, progress: float, has_indicator: bool) -> float:
    """Its deviation, which falls geometrically."""
    start = config.noise_start
    usual_end = _LAST_NOISE_WITH_INDICATOR if has_indicator else _LAST_NOISE
    end = config.noise_end or min(start, usual_end)
    return start * (end / start) ** progress


def grown_share(task: Problem, progress: float, stride: float) -> float:
    """How much of each episode to run, while f is being learned.

    An unstable plant runs far away under the first actors. Models that are fitted out there
    are too coarse to bring it back, so episodes grow as the actors learn to hold it.
    """
    smooth = task.offers_cost and not (task.contacts or task.team)
    if not smooth or task.finite_horizon or stride > 1 / _FEWEST_TO_GROW:
        return 1.0
    return _FIRST_SHARE ** max(0.0, 1 - progress / min(_GROWN_BY, _GROWN_AFTER * stride))


class Wander:
    """Slow noise. White noise cancels itself within a few decisions, and finds no distant reward.

    It lasts for the whole run. Without it episodes crowd onto one path, the critic cannot tell what
    lies beside that path, and the models' errors lead the actors astray.
    """

    def __init__(self) -> None:
        self._parts: Tensor | None = None

    def start_again(self) -> None:
        self._parts = None

    def __call__(self, like: Tensor, normal: Callable[[Tensor], Tensor]) -> Tensor:
        """The next value of a sum of Ornstein-Uhlenbeck processes, each of deviation 1."""
        drawn = normal(like.expand(len(_DECISIONS), *like.shape))
        if self._parts is None or self._parts.shape != drawn.shape:
            self._kept = (-1 / like.new_tensor(_DECISIONS)).exp().view(-1, *[1] * like.ndim)
            self._parts, self._renewed = drawn, (1 - self._kept.square()).sqrt()
        else:
            self._parts = torch.addcmul(self._kept * self._parts, self._renewed, drawn)
        return self._parts.sum(0)
