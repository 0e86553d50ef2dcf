"""How much each episode counts in the actors' step."""

import torch
from torch import Tensor

from epi_lightning._distributed import joined

_MOST, _MOST_LIFT = 10.0, 30.0  # times the median episode's gradient, and times an episode's own


def unit_direction(gradient: Tensor, weight: Tensor, lifted: Tensor | None) -> Tensor:
    """The gradient [steps, episodes, actions] with an RMS of 1, and no episode far above it.

    `lifted` episodes count for at least the median one. At rest their gradients are small, and a
    slow drift, which ten episodes' time makes large, would go unmended.
    """
    sizes = (weight * gradient.double().square().mean(-1)).mean(0).sqrt()
    of_ranks = joined(sizes)
    median = of_ranks.where(of_ranks > 0, torch.nan).nanmedian()
    rms = of_ranks.clamp(max=_MOST * median).square().mean().sqrt()
    factor = (_MOST * median / sizes).clamp(max=1)
    if lifted is not None:
        factor = factor.where(~lifted | (sizes > median), (median / sizes).clamp(max=_MOST_LIFT))
    return (gradient * (factor / rms)[:, None]).nan_to_num().float()
