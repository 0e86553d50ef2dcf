"""A smooth cost before the edge at which episodes fail.

No slope along a path shows that it is about to end, and a critic learns that from few and noisy
examples. Most simulators end an episode when a component leaves a range, and that is easy to see.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._distributed import join_then, max_then
from epi_lightning.algorithms.core._rollout import Rollout

_REMEMBERED, _TAKEN = 128, 16  # failures: in all, and from each rank's batch
_FEWEST, _LEAST_SHARE = 5, 0.1  # of those, that an edge must explain
_FOOT, _WIDTH = 0.6, 0.1  # of the way from the usual state to the edge


def _both_signs(state: Tensor) -> Tensor:
    return torch.cat([state, -state], -1)


class Fence(nn.Module):
    """An edge is a component's extreme among survivors, beyond which many failures lie."""

    extremes: Tensor
    failures: Tensor
    count: Tensor

    def __init__(self, states: int) -> None:
        super().__init__()
        self.register_buffer("extremes", torch.full((2 * states,), torch.finfo().min))
        self.register_buffer("failures", torch.zeros(_REMEMBERED, states))  # the latest first
        self.register_buffer("count", torch.tensor(0))

    def measure(self, rollout: Rollout) -> None:
        reached = rollout.flat(rollout.next_state)
        failed = rollout.flat(rollout.failed)
        survived = _both_signs(torch.cat([rollout.state[0], reached[~failed]])).amax(0)
        max_then(survived, lambda seen: self.extremes.clamp_(min=seen))
        join_then(torch.cat([reached[failed], self.failures * torch.nan])[:_TAKEN], self._remember)

    def _remember(self, rows: Tensor) -> None:
        new = rows[~rows[:, 0].isnan()]
        self.failures.copy_(torch.cat([new, self.failures])[:_REMEMBERED])
        self.count.add_(len(new)).clamp_(max=_REMEMBERED)

    @property
    def edges(self) -> Tensor:
        """Which of `extremes` are edges."""
        explained = (_both_signs(self.failures[: self.count]) > self.extremes).sum(0)
        return explained >= (_LEAST_SHARE * self.count).clamp(min=_FEWEST)

    def _rooms(self, usual: Tensor) -> Tensor:
        """From the usual state to each edge. Where there is no edge, it is infinite."""
        room = self.extremes - _both_signs(usual)
        return room.where(self.edges & (room > 0), torch.inf)

    def way_to_edge(self, state: Tensor, usual: Tensor) -> Tensor:
        """[...]: 0 at the usual state, and 1 at the nearest edge."""
        return (_both_signs(state - usual) / self._rooms(usual)).amax(-1)

    def forward(self, state: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Its height [...], which is 4 at an edge, and its gradient [..., d]."""
        steepness = 1 / (_WIDTH * self._rooms(usual))
        depth = _both_signs(state - usual) * steepness - _FOOT / _WIDTH
        upwards, downwards = (depth.sigmoid() * steepness).chunk(2, -1)
        return (functional.softplus(depth) * (steepness > 0)).sum(-1), upwards - downwards
