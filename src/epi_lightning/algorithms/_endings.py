"""A smooth warning of termination, which is otherwise a jump that no gradient can see."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._distributed import gather, sum_over_ranks
from epi_lightning._spec import TaskSpec
from epi_lightning.algorithms._base import Algorithm, Diagnostics
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import ModelBasedConfig
from epi_lightning.epigraph._targets import time_until
from epi_lightning.networks._critics import Critics

_REMEMBERED = 1024  # terminal states: they grow rare, and must not be forgotten
_WARNING_INTERVALS = 5  # a fall begins well before the state that ends the episode
_STEPS = 3
_SMOOTHING = 0.01  # of the labels, which keeps the boundary from sharpening into a jump again


class Endings(nn.Module):
    """Tells terminal states from visited ones, with both classes weighted equally."""

    terminal_states: Tensor
    seen: Tensor

    def __init__(self, config: ModelBasedConfig, task: TaskSpec) -> None:
        super().__init__()
        self.logit = Critics(1, task.state_dim, config.cost_hidden[:1], config.activation)
        self.register_buffer("terminal_states", torch.zeros(_REMEMBERED, task.state_dim))
        self.register_buffer("seen", torch.tensor(0))

    def _remember(self, states: Tensor) -> None:
        if not sum_over_ranks(self.seen.new_tensor(len(states))):
            return
        fresh = torch.cat([part.to(states) for part in gather(states.cpu())])[-_REMEMBERED:]
        self.terminal_states.copy_(torch.cat([fresh, self.terminal_states])[:_REMEMBERED])
        self.seen += len(fresh)

    def fit(self, algorithm: Algorithm, rollout: Rollout) -> Diagnostics:
        wait = time_until(rollout.terminated[..., None], rollout.dt, rollout.last)[..., 0]
        self._remember(rollout.next_state[wait <= _WARNING_INTERVALS * algorithm.task.mean_dt])
        if not self.seen:
            return {}
        visited, terminal = rollout.flat(rollout.state), self.terminal_states[: int(self.seen)]
        self.logit.inputs.update(visited)
        for (others,) in algorithm.minibatches(_STEPS, visited):
            losses = [
                functional.binary_cross_entropy_with_logits(logit, torch.full_like(logit, label))
                for logit, label in (
                    (self.logit(terminal), 1 - _SMOOTHING),
                    (self.logit(others), _SMOOTHING),
                )
            ]
            loss = algorithm.descend("endings", (losses[0] + losses[1]) / 2)
        return {"model/ending_loss": loss}

    def risk(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """How much states [..., d] look like the last before an ending, from 0 to 1, and its gradient."""
        if not self.seen:
            return torch.zeros_like(state[..., 0]), torch.zeros_like(state)
        logit, gradient = self.logit.with_gradient(state)
        risk = logit.sigmoid()
        return risk[..., 0], risk * (1 - risk) * gradient[..., 0, :]
