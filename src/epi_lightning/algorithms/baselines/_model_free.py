"""What the baselines without models share: their view of the constraints, and a critic's step."""

from torch import Tensor

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._signal import ConstraintSignal, constraint_log_discount
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._learner import Learner
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._baselines import ModelFreeConfig
from epi_lightning.epigraph._hamiltonian import return_hamiltonian
from epi_lightning.networks._critics import Critics


class ModelFree(Learner):
    config: ModelFreeConfig
    critics: Critics
    log_discounts: tuple[float, ...]  # of each head

    def __init__(self, config: ModelFreeConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.signal = ConstraintSignal(task.constraints, config.constraint_margin)
        self.log_constraint_discount = constraint_log_discount(
            config.constraint_horizon, self.horizon
        )

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.signal.unit.update(rollout.constraint)

    def critic_step(self, target_loss: Tensor, *interval: Tensor) -> Diagnostics:
        """`interval` is the minibatch's columns for `hjb_loss`."""
        report, loss = {"loss/target": target_loss.detach()}, target_loss
        if self.residual_weight:
            residual = self.hjb_loss(*map(self.residual_part, interval))
            report["loss/residual"] = residual.detach()
            loss = loss + self.residual_weight * residual
        self.descend("critic", loss)
        return report

    def hjb_loss(self, *interval: Tensor) -> Tensor:
        middle, rate, cost_rates = interval
        value, gradient = self.critics.with_gradient(middle, trainable=True)
        undiscounted = return_hamiltonian(value, gradient, rate[:, None], cost_rates, 0.0)
        residual = undiscounted + value.new_tensor(self.log_discounts) * value
        return self.residual_loss(residual / self.critics.values.std)[0]
