"""What a baseline is told of the constraints: each in a unit of its own, and with a margin."""

import math

import torch
from torch import Tensor, nn

from epi_lightning.algorithms.core._horizon import Horizon
from epi_lightning.networks._spread import Spread

GRADE = 0.1  # deviations of c: the depth that a graded charge counts as one violation


class ConstraintSignal(nn.Module):
    def __init__(self, constraints: int, margin: float) -> None:
        super().__init__()
        self.margin, self.unit = margin, Spread(constraints)

    def depth(self, constraint: Tensor) -> Tensor:
        """How far each c [..., constraints] is past its margin, in its deviations."""
        return constraint / self.unit.size + self.margin

    def charge(self, constraint: Tensor, graded: bool) -> Tensor:
        """The rate that a cost critic integrates, summed over the constraints.

        It grows only as the logarithm of the depth, so a runaway does not set the critic's scale.
        """
        depth = self.depth(constraint)
        return (torch.log2(1 + depth.relu() / GRADE) if graded else (depth > 0).float()).sum(-1)


def constraint_log_discount(episodes: float | None, horizon: Horizon) -> float:
    """ln γ of a weight that halves over `episodes`; without them, the return's."""
    return math.log(0.5) / (episodes * horizon.episode) if episodes else horizon.log_discount
