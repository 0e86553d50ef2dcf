"""The cost's gradient in a control that has levels, where switching it is charged for.

No slope along a path shows that a later switch makes for fewer switches. The advantage does, so
there the gradient is a likelihood ratio's.
"""

import torch
from torch import Tensor

from epi_lightning.algorithms.core._rollout import Rollout


def switching_gradient(
    rollout: Rollout, stairs: Tensor, noise: float, advantage: Tensor, of_paths: Tensor
) -> Tensor:
    """∂H/∂u [steps, episodes, actions]. Controls without levels keep that `of_paths`."""
    edges, levels = stairs.flatten(0, 1).unbind(-1)
    passed = torch.special.ndtr((rollout.mean.flatten(-2)[..., None] - edges) / noise)
    expected = (passed * levels.diff(prepend=0 * levels[:, :1])).sum(-1)
    # Only fresh episodes are sure to explore.
    surprise = (rollout.action - expected) * (rollout.valid & rollout.fresh)[..., None]
    advantage = (advantage - advantage.mean(1, keepdim=True)) / rollout.dt
    regressed = advantage[..., None] * surprise / surprise.square().mean((0, 1)).clamp(min=1e-6)
    return regressed.where(edges[:, 0] < 0, of_paths)
