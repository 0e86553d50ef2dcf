"""EPI with one departure from the paper undone in each class, for the study beside this file.

The departures that a setting can undo are in conf/studies/design.yaml.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from epi_lightning._problem import Slopes
from epi_lightning.algorithms.core._descent import Diagnostics, Losses
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.algorithms.epi._critics import EpigraphEvaluation
from epi_lightning.algorithms.value_gradient._critics import Values
from epi_lightning.epigraph._costates import PullBack, Stage, constraint_stage
from epi_lightning.epigraph._path import Path, worst_on_path
from epi_lightning.epigraph._targets import constraint_targets, later_share
from epi_lightning.networks._policy import Policy


class UnscaledZ(EPI):
    def in_z_range(self, value: Tensor, targets: Tensor) -> Tensor:
        return value


class _RemembersBranch(EPI):
    def outer_step(self, *arguments: Any) -> tuple[Tensor, Diagnostics]:
        on_constraint, report = super().outer_step(*arguments)
        self.active = on_constraint > 0.5
        return on_constraint, report


class CompositeTarget(_RemembersBranch):
    """A head whose branch is not active has its own value for a target."""

    def critic_losses(self, rollout: Rollout, target: Tensor, costate: Tensor) -> Losses:
        trained = torch.cat([~self.active.any(-1, keepdim=True), self.active], -1)
        target = torch.where(trained, target, self.critics(rollout.state).detach())
        return (yield from super().critic_losses(rollout, target, costate))


class TeamSwitch(_RemembersBranch):
    """While any agent is on its constraint branch, nobody follows the return."""

    def outer_step(self, *arguments: Any) -> tuple[Tensor, Diagnostics]:
        _, report = super().outer_step(*arguments)
        self.by_action[:, :, 0] *= 1 - self.safety_ramp() * self.active.any(-1, keepdim=True)
        return self.active.float(), report

    def costates(self, *arguments: Any) -> tuple[Tensor, Tensor]:
        costate, self.by_action = super().costates(*arguments)
        return costate, self.by_action


class _Undiscounted(EpigraphEvaluation):
    def residuals(self, value: Tensor, *arguments: Any) -> Tensor:
        residuals = super().residuals(value, *arguments)
        return torch.cat(
            [residuals[:, :1] - self.horizon.log_discount * value[:, :1], residuals[:, 1:]], 1
        )


class UndiscountedResidual(EPI):
    evaluation_class = _Undiscounted


class RateJacobian(EPI):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        linearise = self.models.dynamics.linearise

        def through_the_rate(state: Tensor, *rest: Tensor) -> PullBack:
            pull_back, size, dt = linearise(state, *rest), state.shape[-1], rest[2]

            def cancelling_the_step(step: int, costate: Tensor) -> Tensor:
                pulled = pull_back(step, costate)
                pulled[..., :size] = (pulled[..., :size] - costate) / dt[step, :, None, None]
                return pulled

            return cancelling_the_step

        self.models.dynamics.linearise = through_the_rate


class _AtEnds(EpigraphEvaluation):
    def constraint_heads(self, rollout: Rollout, clearance: Tensor) -> tuple[Tensor, Stage]:
        return self.at_the_end(rollout, clearance)[:2]

    def at_the_end(
        self, rollout: Rollout, clearance: Tensor
    ) -> tuple[Tensor, Stage, Slopes, Tensor]:
        decay = (self.log_constraint_discount * rollout.dt).exp()
        target = constraint_targets(rollout.constraint, decay, rollout.last)
        ends = Path.straight(rollout.next_state, rollout.next_state)
        gradient = worst_on_path(self.models.constraints, self.models.own_constraint, ends).gradient
        softness = self.config.switch_width * clearance
        carry = decay[..., None] * later_share(rollout.constraint, softness, rollout.last)
        whole = torch.ones_like(target)
        stage = constraint_stage(gradient, whole, carry, self.task.joint_action_dim)
        return target, stage, gradient, decay


class _Summed(_AtEnds):
    def constraint_heads(self, rollout: Rollout, clearance: Tensor) -> tuple[Tensor, Stage]:
        target, stage, gradient, decay = self.at_the_end(rollout, clearance)
        carry = (decay * ~rollout.last)[..., None].expand_as(target)
        summed = rollout.dt[..., None] * gradient.values
        return target, replace(stage, by_next_state=summed, carry=carry)


class IntervalEnds(EPI):
    evaluation_class = _AtEnds


class SummedConstraint(EPI):
    evaluation_class = _Summed


class MaxAdvantage(EPI):
    """No constraint pushes where c - V is the larger argument."""

    def outer_step(
        self, rollout: Rollout, values: Values, *targets: Tensor
    ) -> tuple[Tensor, Diagnostics]:
        on_constraint, report = super().outer_step(rollout, values, *targets)
        value, gradient = (it[:, :, 1:] for it in self.critics.with_gradient(rollout.next_state))
        drift = (gradient * rollout.rate[:, :, None]).sum(-1)
        hamiltonian = drift + self.evaluation.log_constraint_discount * value
        return on_constraint * (hamiltonian >= rollout.constraint_at_end - value), report


class _CriticAlone(EpigraphEvaluation):
    @property
    def heads_read(self) -> int:
        return 1 + self.task.constraints

    def constraint_value(self, values: Values, target: Tensor) -> Tensor:
        return values.now[..., 1:]


class CriticAlone(EPI):
    evaluation_class = _CriticAlone


class _TanhPolicy(Policy):
    def mean(self, features: Tensor) -> Tensor:
        return super().mean(features).tanh()


class TanhActors(EPI):
    def make_policy(self) -> Policy:
        return _TanhPolicy(self.task, self.config.actor_hidden, self.config.activation)


class NetworkDynamics(EPI):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        model = self.models.dynamics
        model.fit_linear = lambda *_: model.leftover.copy_(model.rates.std)
