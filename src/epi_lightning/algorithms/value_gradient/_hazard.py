"""How near a failure the coming steps will be, learned from episodes alone.

A robot trips on impacts that a smooth model averages away, so no costate sees that one gait is
rougher than another. Falls are too rare to teach a critic that. Near misses are in every episode.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._descent import Lesson
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.epigraph._targets import constraint_targets
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser

_STEPS = 5  # of its optimiser, in an iteration
_HIDDEN = 96, 96
_FORESIGHT = 10.0  # mean intervals, over which a later near miss fades by a factor of e
_STEEPNESS = 5.0  # the usual state's nearness is e to minus this, and an edge's is 1
_FIRST_LOGIT = -2.0
_MEMORY = 0.99  # of the normaliser, which must outlast the replay


class Hazard(nn.Module):
    def __init__(self, task: Problem, activation: str) -> None:
        super().__init__()
        self._foresight = _FORESIGHT * task.mean_dt
        self.inputs = Normaliser(task.state_dim)
        self.inputs.memory = _MEMORY
        self.network = StackedMLP(1, task.state_dim, _HIDDEN, 1, activation, output_gain=0.0)

    def targets(self, rollout: Rollout, way_to_edge: Tensor) -> Tensor:
        """The running maximum of the nearness to a failure, from 0 to 1, [steps, episodes].

        `way_to_edge` is how far each interval ends from the usual state towards an edge.
        """
        nearness = (_STEEPNESS * (way_to_edge - 1)).exp().clamp(max=1)
        nearness = nearness.where(~rollout.failed, 1.0)
        decay = (-rollout.dt / self._foresight).exp()
        return constraint_targets(nearness[..., None], decay, rollout.last)[..., 0]

    def _logit(self, state: Tensor) -> Tensor:
        return self.network.shared(self.inputs(state))[..., 0, 0] + _FIRST_LOGIT

    def lesson(self, replay: Replay, minibatch: int, generator: torch.Generator) -> Lesson:
        """The replay's first column is the state, and its last the target.

        Squared errors would overlook the small hazards of an ordinary stride.
        """
        for _ in range(_STEPS):
            state, *_, target = replay.sample(minibatch, generator)
            loss = functional.binary_cross_entropy_with_logits(self._logit(state), target)
            yield loss
        return {"loss/hazard": loss.detach(), "model/hazard": target.mean()}

    def forward(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """-ln(1 - hazard) [...], which keeps its slope near a failure, and its gradient."""
        with torch.enable_grad():
            state = state.detach().requires_grad_()
            height = functional.softplus(self._logit(state))
            return height.detach(), torch.autograd.grad(height.sum(), state)[0]
