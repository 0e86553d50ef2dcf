"""Exploration noise that keeps its sign for many decisions."""

from collections.abc import Callable

import torch
from torch import Tensor

_DECISIONS = 8.0, 40.0  # for which each of its parts lasts
_OVER = 0.4  # share of the run


class Wander:
    """White noise cancels itself within a few decisions, and so never finds a distant reward."""

    def __init__(self) -> None:
        self._parts: Tensor | None = None

    def start_again(self) -> None:
        self._parts = None

    @staticmethod
    def share(progress: float) -> float:
        """Each part's deviation, over the white noise's."""
        return max(0.0, 1 - progress / _OVER)

    def __call__(self, like: Tensor, normal: Callable[[Tensor], Tensor]) -> Tensor:
        """The next value of a sum of Ornstein-Uhlenbeck processes, each of deviation 1."""
        drawn = normal(like.expand(len(_DECISIONS), *like.shape))
        if self._parts is None or self._parts.shape != drawn.shape:
            self._kept = (-1 / like.new_tensor(_DECISIONS)).exp().view(-1, *[1] * like.ndim)
            self._parts, self._renewed = drawn, (1 - self._kept.square()).sqrt()
        else:
            self._parts = torch.addcmul(self._kept * self._parts, self._renewed, drawn)
        return self._parts.sum(0)
