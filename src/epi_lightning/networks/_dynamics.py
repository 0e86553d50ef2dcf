"""A model of one interval's motion. The costates need only its transposed Jacobian."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from epi_lightning._distributed import sum_over_ranks, sum_then
from epi_lightning._problem import Problem
from epi_lightning.epigraph._costates import PullBack
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._policy import interval_feature

_POWERS = 3  # of the interval, in the linear part
_RIDGE = 1e-6
_MEMORY = 0.98  # share of the least-squares evidence that outlives an iteration


class LearnedDynamics(nn.Module):
    """The rate (x' - x) / Δt: a linear map, quadratic in Δt, plus a network.

    The map is fitted by least squares. That is nearly exact on a linear system from the first
    batch, and it tells the action's effect from the state's even when there is little noise.
    """

    linear: Tensor
    gram: Tensor
    cross: Tensor
    leftover: Tensor

    def __init__(self, task: Problem, hidden: Sequence[int], activation: str) -> None:
        super().__init__()
        self.mean_dt, states = task.mean_dt, task.state_dim
        inputs = states + task.joint_action_dim
        terms = _POWERS * (inputs + 1)
        self.inputs, self.rates = Normaliser(inputs), Normaliser(states)
        self.network = StackedMLP(1, inputs + 1, hidden, states, activation)
        self.register_buffer("linear", torch.zeros(terms, states))
        self.register_buffer("gram", torch.zeros(terms, terms, dtype=torch.float64))
        self.register_buffer("cross", torch.zeros(terms, states, dtype=torch.float64))
        self.register_buffer("leftover", torch.ones(states))  # the size of the network's part

    def _powers(self, dt: Tensor) -> Tensor:
        stretch = dt / self.mean_dt - 1
        return torch.stack([torch.ones_like(dt), stretch, stretch.square()], -1)

    def _terms(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        # Raw values, so that old evidence stays valid when the normalisers move.
        affine = torch.cat([state, action, torch.ones_like(state[..., :1])], -1)
        return (self._powers(dt)[..., None] * affine[..., None, :]).flatten(-2)

    def features(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        joint = self.inputs(torch.cat([state, action], -1))
        return torch.cat([joint, interval_feature(dt, self.mean_dt)[..., None]], -1)

    @torch.no_grad()
    def measure(self, state: Tensor, action: Tensor, dt: Tensor, rate: Tensor) -> None:
        """Take in a batch of transitions, [n, ...] each."""
        self.inputs.update(torch.cat([state, action], -1))
        self.rates.update(rate)
        terms, rate = self._terms(state, action, dt).double(), rate.double()
        sum_then(terms.T @ terms, lambda gram: self.gram.mul_(_MEMORY).add_(gram))
        sum_then(terms.T @ rate, lambda cross: self.cross.mul_(_MEMORY).add_(cross))

    @torch.no_grad()
    def fit_linear(self, state: Tensor, action: Tensor, dt: Tensor, rate: Tensor) -> None:
        """Solve for the linear map, and see what it misses of the batch that was just measured."""
        terms, rate = self._terms(state, action, dt).double(), rate.double()
        ridge = torch.diag(_RIDGE * self.gram.diagonal() + (self.gram.diagonal() == 0))
        solution = torch.linalg.solve(self.gram + ridge, self.cross)
        self.linear.copy_(solution)
        missed = (rate - terms @ solution).square().sum(0)
        sums = sum_over_ranks(torch.cat([missed, missed.new_tensor([len(rate)])]))
        error = (sums[:-1] / sums[-1].clamp(min=1)).sqrt().float() + 1e-4 * self.rates.std
        self.leftover.lerp_(error, max(1 - _MEMORY, float(sums[-1] / self.rates.moments[0, 0])))

    def network_target(self, state: Tensor, action: Tensor, dt: Tensor, rate: Tensor) -> Tensor:
        return (rate - self._terms(state, action, dt) @ self.linear) / self.leftover

    def forward(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        learned = self.network.shared(self.features(state, action, dt))[..., 0, :]
        return self._terms(state, action, dt) @ self.linear + self.leftover * learned

    @torch.no_grad()
    def linearise(
        self, state: Tensor, next_state: Tensor, action: Tensor, dt: Tensor, unit: Tensor
    ) -> PullBack:
        """Along rollouts [steps, episodes, ...]. `unit` is the size of each state component."""
        weights, slopes = self.network.jacobian_factors(self.features(state, action, dt))
        weights[0] = weights[0] * self.leftover[:, None]
        weights[-1] = weights[-1][:, :-1] / self.inputs.std
        linear = self.linear.unflatten(0, (_POWERS, -1))[:, :-1].transpose(1, 2).flatten(0, 1)
        powers = self._powers(dt)[:, :, None, :, None]
        slopes = [slope[:, :, None] for slope in slopes]

        def pull_back(step: int, costate: Tensor) -> Tensor:
            through = costate @ weights[0]
            for weight, slope in zip(weights[1:], slopes, strict=True):
                through = (through * slope[step]) @ weight
            return through + (powers[step] * costate[:, :, None]).flatten(2) @ linear

        return pull_back
