"""A learned control barrier function (Qin et al., 2021), with learned dynamics and return."""

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import sum_over_ranks, world_size
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._signal import ConstraintSignal, constraint_log_discount
from epi_lightning.algorithms.core._descent import Diagnostics, Losses
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm
from epi_lightning.config.schema._baselines import CBFConfig
from epi_lightning.epigraph._targets import time_until
from epi_lightning.networks._critics import Critics


def _class_mean(losses: Tensor, members: Tensor) -> Tensor:
    """So that rare dangerous states count as much as common safe ones. An empty class gives 0."""
    return (losses * members).sum() * world_size() / sum_over_ranks(members.sum()).clamp(min=1)


class CBF(ValueGradientAlgorithm):
    """h >= 0 is safe, with one h for each constraint.

    h is the scaled clearance -c plus a network. A network alone tells the classes apart by
    whatever happens to differ between them, and its gradient then points anywhere.
    """

    config_class = CBFConfig
    config: CBFConfig

    def __init__(self, config: CBFConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.barrier = Critics(
            task.constraints, task.state_dim, config.critic_hidden, config.activation
        )
        self.signal = ConstraintSignal(task.constraints, config.constraint_margin)
        self.alpha = config.alpha or -constraint_log_discount(
            config.constraint_horizon, self.horizon
        )
        self.add_optimiser("barrier", self.barrier, config.barrier_rate)

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        report = self.fit_models(rollout)
        gradient, critic = self.return_alone(rollout)
        report |= self.descent.together(critic=critic, barrier=self.barrier_losses(rollout))
        if self.safety_ramp():
            weight = self.config.barrier_weight * self.safety_ramp() * self.critics.values.std[0]
            gradient = gradient + weight * self.barrier_gradient(rollout)
        return report | self.descent.together(actor=self.actor_losses(rollout, gradient))

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.barrier.inputs.update(rollout.flat(rollout.state))
        self.signal.unit.update(rollout.constraint)

    def h(self, state: Tensor) -> Tensor:
        return self.barrier(state) - self.signal.depth(self.models.constraints(state))

    def shortfall(self, now: Tensor, later: Tensor, dt: Tensor) -> Tensor:
        """The hinge on (h(x') - h(x)) / Δt + α h(x) >= 0."""
        return (-(later - now) / dt[..., None] - self.alpha * now).relu()

    def predicted(self, rollout: Rollout, action: Tensor) -> Tensor:
        rate = self.models.dynamics(rollout.state, action, rollout.dt)
        return rollout.state + rollout.dt[..., None] * rate

    def seconds(self, setting: float | None, intervals: int) -> float:
        return intervals * self.task.mean_dt if setting is None else setting

    def barrier_losses(self, rollout: Rollout) -> Losses:
        config = self.config
        wait = time_until(self.signal.depth(rollout.constraint) > 0, rollout.dt, rollout.last)
        with torch.no_grad():
            predicted = self.predicted(rollout, rollout.action)
        labels = (
            wait <= self.seconds(config.danger_time, 1),
            wait > self.seconds(config.safe_time, 5),
        )
        columns = map(rollout.flat, (rollout.state, predicted, rollout.dt, *labels))
        for state, next_state, dt, dangerous, safe in self.minibatches(
            config.barrier_steps, *columns
        ):
            now, later = self.h(torch.stack([state, next_state]))
            losses = {
                "dangerous": _class_mean((config.barrier_margin + now).relu(), dangerous),
                "safe": _class_mean((config.barrier_margin - now).relu(), safe),
                "derivative": _class_mean(self.shortfall(now, later, dt), ~dangerous),
            }
            held = self.seconds(config.derivative_weight, 3) * losses["derivative"]
            yield losses["dangerous"] + losses["safe"] + held
        return {f"safety/barrier_{name}_loss": loss.detach() for name, loss in losses.items()}

    def barrier_gradient(self, rollout: Rollout) -> Tensor:
        """The derivative hinge's gradient in the action."""
        action = rollout.action.detach().requires_grad_()
        with torch.no_grad():
            now = self.h(rollout.state)
        later = self.h(self.predicted(rollout, action))
        return torch.autograd.grad(self.shortfall(now, later, rollout.dt).sum(), action)[0]
