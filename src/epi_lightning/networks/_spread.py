"""The recent size of a quantity along episodes, which a few wild episodes cannot move."""

import torch
from torch import Tensor, nn

from epi_lightning._distributed import join_then

_MEMORY = 0.9  # share of the logarithm that outlives an iteration
_CONSTANT = 1e-6  # a quantity that varies less than this, relative to its size, is constant


def _median(values: Tensor) -> Tensor:
    """As `median(0)`, which CUDA refuses when it must be deterministic."""
    return values.quantile(0.5, 0, interpolation="lower")


class Spread(nn.Module):
    """The median episode's RMS distance from the batch's centre. It is equal on every rank."""

    size: Tensor
    measured: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("size", torch.ones(count))
        self.register_buffer("measured", torch.tensor(False))

    def forget(self) -> None:
        self.measured.fill_(False)

    @torch.no_grad()
    def update(self, values: Tensor) -> None:
        """Take in [steps, episodes, count]."""
        values = values.double()
        means = values.mean(0)
        join_then(torch.stack([means, (values - means).square().mean(0)], 1), self._add)

    def _add(self, episodes: Tensor) -> None:
        means, variances = episodes.unbind(1)
        centre = _median(means)
        size = _median(variances + (means - centre).square()).sqrt()
        varies = size > _CONSTANT * centre.abs()
        if self.measured:
            # A jump by orders of magnitude is followed at once: the first batch may stand still.
            size = (size ** (1 - _MEMORY) * self.size**_MEMORY).clamp(min=size / 3)
        else:
            self.size.copy_(torch.where(centre != 0, centre.abs(), 1.0))
        self.size.copy_(torch.where(varies, size, self.size))
        self.measured.fill_(True)
