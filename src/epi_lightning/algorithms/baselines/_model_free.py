"""What the baselines without models share: their view of the constraints."""

from collections.abc import Sequence

import torch
from torch import Tensor

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._signal import ConstraintSignal, constraint_log_discount
from epi_lightning.algorithms.core._learner import Learner
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._baselines import ModelFreeConfig
from epi_lightning.epigraph._hamiltonian import return_hamiltonian
from epi_lightning.networks._mlp import StackedMLP


def start_at_rest(network: StackedMLP) -> None:
    """Until a batch has given the observations a scale, actions must not depend on their units."""
    torch.nn.init.zeros_(network.layers[-1].weight)  # type: ignore[arg-type]


def residual_of_heads(
    value: Tensor,
    gradient: Tensor,
    rate: Tensor,
    cost_rates: Tensor,
    log_discounts: Sequence[float],
) -> Tensor:
    """The HJB residuals [n, heads] of values that each have a discount of their own."""
    undiscounted = return_hamiltonian(value, gradient, rate[:, None], cost_rates, 0.0)
    return undiscounted + value.new_tensor(log_discounts) * value


class ModelFree(Learner):
    config: ModelFreeConfig

    def __init__(self, config: ModelFreeConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.signal = ConstraintSignal(task.constraints, config.constraint_margin)
        self.log_constraint_discount = constraint_log_discount(
            config.constraint_horizon, self.horizon
        )

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.signal.unit.update(rollout.constraint)
