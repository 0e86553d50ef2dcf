"""Running means and deviations, equal on every rank."""

import torch
from torch import Tensor, nn

from epi_lightning._distributed import sum_then

_CONSTANT = 1e-6  # a feature that varies less than this, relative to its size, is not stretched


def _moments(samples: Tensor) -> Tensor:
    samples = samples.detach().double()
    total = samples.sum(0)
    return torch.stack([torch.full_like(total, len(samples)), total, samples.square().sum(0)])


class Normaliser(nn.Module):
    mean: Tensor
    std: Tensor
    moments: Tensor

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.memory = 1.0  # share of the evidence that outlives an update
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("std", torch.ones(shape))
        # Weight, sum and sum of squares. Doubles, as the variance is their small difference.
        self.register_buffer("moments", torch.zeros(*shape, 3, dtype=torch.float64))

    def update(self, samples: Tensor) -> None:
        """Take in [n, *shape]. Within `together`, nothing changes until the block ends."""
        sum_then(_moments(samples), self._add)

    def start_from(self, samples: Tensor) -> None:
        """Forget all but these samples, on this rank alone."""
        self.moments.zero_()
        self._add(_moments(samples))

    def _add(self, seen: Tensor) -> None:
        self.moments.mul_(self.memory).add_(seen.movedim(0, -1))
        count, total, squares = self.moments.unbind(-1)
        mean = total / count.clamp(min=1)
        std = (squares / count.clamp(min=1) - mean.square()).clamp(min=0).sqrt()
        self.mean.copy_(mean)
        self.std.copy_(torch.where(std > _CONSTANT * mean.abs(), std, mean.abs().clamp(min=1)))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.std

    def restore(self, normalised: Tensor) -> Tensor:
        return normalised * self.std + self.mean
