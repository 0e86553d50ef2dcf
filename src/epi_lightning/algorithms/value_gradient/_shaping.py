"""Costs that training adds to l, to steer a robot towards a steady gait. No metric counts them."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._distributed import join_then, max_then
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._descent import Losses
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout, ShapingCost
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.epigraph._targets import constraint_targets
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser

_LAST_EFFORT = 0.3  # share of `effort_weight`
_WHOLE_HAZARD = 0.4  # share of the run. Before it has a gait, a robot is safest standing still.

_REMEMBERED, _TAKEN = 128, 16  # failures: in all, and from each rank's batch
_FEWEST, _LEAST_SHARE = 5, 0.1  # of those, that an edge must explain
_FOOT, _WIDTH = 0.6, 0.1  # of the way from the usual state to the edge

_HAZARD_STEPS, _HAZARD_HIDDEN, _FIRST_LOGIT = 5, (96, 96), -2.0
_FORESIGHT = 10.0  # mean intervals, over which a later near miss fades by a factor of e
_STEEPNESS = 5.0  # the usual state's nearness is e to minus this, and an edge's is 1
_MEMORY = 0.99  # of the hazard's normaliser, which must outlast the replay


def _both_signs(state: Tensor) -> Tensor:
    return torch.cat([state, -state], -1)


class Fence(nn.Module):
    """A smooth cost before an edge: a component's extreme, beyond which many episodes fail.

    No slope along a path shows that it is about to end, and a critic has few examples of that.
    """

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


class Hazard(nn.Module):
    """How near a failure the coming steps will be.

    A robot trips on impacts that a smooth model averages away. Falls are too rare to teach a
    critic that, but near misses are in every episode.
    """

    def __init__(self, task: Problem, activation: str) -> None:
        super().__init__()
        self._foresight = _FORESIGHT * task.mean_dt
        self.inputs = Normaliser(task.state_dim)
        self.inputs.memory = _MEMORY
        self.network = StackedMLP(1, task.state_dim, _HAZARD_HIDDEN, 1, activation, 0.0)

    def targets(self, rollout: Rollout, way_to_edge: Tensor) -> Tensor:
        """The running maximum of the nearness to a failure, from 0 to 1, [steps, episodes]."""
        nearness = (_STEEPNESS * (way_to_edge - 1)).exp().clamp(max=1)
        nearness = nearness.where(~rollout.failed, 1.0)
        decay = (-rollout.dt / self._foresight).exp()
        return constraint_targets(nearness[..., None], decay, rollout.last)[..., 0]

    def _logit(self, state: Tensor) -> Tensor:
        return self.network.shared(self.inputs(state))[..., 0, 0] + _FIRST_LOGIT

    def losses(self, replay: Replay, minibatch: int, generator: torch.Generator) -> Losses:
        """Squared errors would overlook the small hazards of an ordinary stride."""
        for _ in range(_HAZARD_STEPS):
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


class CostShaping(nn.Module):
    """The effort, the fence and the hazard. The hazard learns from the fence's edges."""

    def __init__(self, config: ValueGradientConfig, task: Problem) -> None:
        super().__init__()
        self.config = config
        has_hazard = config.hazard_weight and not task.team  # like agents have no early ends
        self.hazard = Hazard(task, config.activation) if has_hazard else None
        self.fence = Fence(task.state_dim) if config.fence_weight or has_hazard else None

    def measure(self, rollout: Rollout) -> None:
        if self.fence:
            self.fence.measure(rollout)
        if self.hazard:
            self.hazard.inputs.update(rollout.flat(rollout.state))

    def replay_columns(self, rollout: Rollout, usual_state: Tensor) -> list[Tensor]:
        """What the replay must keep for the hazard, after the transitions."""
        if not (self.hazard and self.fence):
            return []
        way = self.fence.way_to_edge(rollout.next_state, usual_state)
        return [rollout.flat(self.hazard.targets(rollout, way))]

    def forward(
        self, rollout: Rollout, progress: float, cost_unit: Tensor, usual_state: Tensor
    ) -> ShapingCost:
        config, action, terms = self.config, rollout.action, []
        if self.fence and config.fence_weight:
            terms.append((config.fence_weight, *self.fence(rollout.next_state, usual_state)))
        if self.hazard:
            weight = config.hazard_weight * min(1.0, progress / _WHOLE_HAZARD)
            terms.append((weight, *self.hazard(rollout.next_state)))
        effort = config.effort_weight * _LAST_EFFORT**progress * cost_unit / action.shape[-1]
        rate, by_next_state = effort * action.square().sum(-1), action.new_zeros(())
        for weight, height, slope in terms:
            rate = rate + weight * cost_unit * height
            by_next_state = by_next_state + weight * cost_unit * slope
        return ShapingCost(rate, 2 * effort * action, by_next_state)
