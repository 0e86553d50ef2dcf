"""The critic losses and the actor step that EPI shares with its ablation, `penalty`.

Head 0 of the critics is V_ret. Any further heads are V_cons, one for each constraint.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._descent import Diagnostics, Lesson
from epi_lightning.algorithms._faults import require_finite
from epi_lightning.algorithms._learner import Learner
from epi_lightning.algorithms._models import Models, Transitions
from epi_lightning.algorithms._replay import Replay
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import ValueGradientConfig
from epi_lightning.epigraph import _losses
from epi_lightning.epigraph._costates import Stage, costates, return_stage
from epi_lightning.epigraph._hamiltonian import return_hamiltonian
from epi_lightning.epigraph._targets import return_targets
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._feedback import policy_jacobian

_COSTATE_LIMIT = 30.0  # deviations of the value, for each deviation of the state
_ACTION_LIMIT = 1.1  # a little past the bounds, so that a saturated control stays saturated


@dataclass
class Values:
    """The critics along a rollout: [steps, episodes, heads], and [..., d] for the gradient."""

    now: Tensor
    later: Tensor
    later_gradient: Tensor

    @property
    def v_ret(self) -> Tensor:
        return self.now[..., :1]

    @property
    def v_cons(self) -> Tensor:
        return self.now[..., 1:]


class ValueGradientAlgorithm(Learner):
    config: ValueGradientConfig
    replay: Replay

    def __init__(
        self, config: ValueGradientConfig, task: TaskSpec, known: KnownTerms, heads: int = 1
    ) -> None:
        super().__init__(config, task, known)
        self.policy = self.make_policy()
        self.critics = Critics(heads, task.state_dim, config.critic_hidden, config.activation)
        self.models = Models(config, task, known)
        self.replay = Replay(config.replay_iterations)
        self.add_optimiser("actor", self.policy, config.actor_rate)
        self.add_optimiser("critic", self.critics, config.critic_rate)
        for name, model in self.models.learned().items():
            self.add_optimiser(name, model, config.model_rate)

    @property
    def noise(self) -> float:
        start, end = self.config.noise_start, self.config.noise_end
        return start * (end / start) ** self.progress

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        mean = self.policy.mean(self.policy.features(step["observation"], step["dt"]))
        return {"action": mean + self.noise * self.normal(mean) * self.policy.used, "mean": mean}

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.critics.inputs.update(rollout.flat(rollout.state))
        self.models.measure(Transitions.of(rollout, self.charged_rate(rollout)))

    def fit_models(self, rollout: Rollout) -> Diagnostics:
        fresh = Transitions.of(rollout, self.charged_rate(rollout))
        self.replay.extend(rollout.dt.numel(), *fresh)
        drawn = Transitions(*self.replay.sample(self.models.rows_needed, self.generator))
        return self.descent.together(**self.models.lessons(fresh, drawn))

    def return_alone(self, rollout: Rollout) -> tuple[Tensor, Lesson]:
        """∂H/∂u, and the lesson of a critic that has V_ret alone."""
        values = self.evaluate_critics(rollout)
        target, stage = self.return_head(rollout, values)
        trace = self.trace(rollout, self.config.return_trace)[..., None]
        costate, by_action = self.propagate(rollout, target[..., None], stage, values, trace)
        return by_action[:, :, 0], self.critic_lesson(rollout, target[..., None], costate)

    def trace(self, rollout: Rollout, per_interval: float) -> Tensor:
        """A trace that fades with time and not with the count of decisions."""
        return per_interval ** (rollout.dt / self.task.mean_dt) * ~rollout.last

    def evaluate_critics(self, rollout: Rollout) -> Values:
        later, gradient = self.critics.with_gradient(rollout.next_state)
        now = later.roll(1, 0)
        starts = rollout.last.roll(1, 0)
        with torch.no_grad():
            now[starts] = self.critics(rollout.state[starts])
        later[..., 0] = self.horizon.unless_terminated(rollout, later[..., 0], self.progress)
        return Values(now, later, gradient)

    def return_head(self, rollout: Rollout, values: Values) -> tuple[Tensor, Stage]:
        """The return's value target [steps, episodes], and its stage of the costate recursion."""
        duration, decay = self.horizon.duration(rollout.dt), self.horizon.decay(rollout.dt)
        cost, trace = (
            self.charged_rate(rollout) * duration,
            self.trace(rollout, self.config.target_trace),
        )
        target = return_targets(cost, decay, values.later[..., 0], trace, rollout.last)
        by_middle, by_action = self.models.cost_gradients(rollout)
        return target, return_stage(by_middle, by_action, duration, decay * ~rollout.terminated)

    def propagate(
        self, rollout: Rollout, target: Tensor, stage: Stage, values: Values, trace: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Every head's costate and ∂H/∂u."""
        require_finite({"value target": target})
        self.critics.values.update(rollout.flat(target))
        pull_back = self.models.dynamics.linearise(rollout.state, rollout.action, rollout.dt)
        limit = _COSTATE_LIMIT * self.critics.gradient_unit
        costate, by_action = costates(
            stage,
            pull_back,
            rollout.dt,
            values.later_gradient,
            trace,
            self.feedback(rollout),
            limit,
        )
        require_finite({"costate": costate, "Hamiltonian's gradient": by_action})
        return costate, by_action

    def feedback(self, rollout: Rollout) -> Tensor:
        """∂π/∂x [steps, episodes, actions, d], which is 0 where the action was clipped."""
        assert self.known.observe is not None
        gain = policy_jacobian(
            self.policy,
            self.known.observe,
            rollout.state.flatten(0, 1),
            rollout.decision_dt.flatten(),
        )
        free = rollout.action.abs() < 1
        return self.config.feedback * free[..., None] * gain.unflatten(0, rollout.dt.shape)

    def residuals(
        self, value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, constraint: Tensor
    ) -> Tensor:
        """The HJB residual of every head, [n, heads]."""
        discount = self.horizon.log_discount
        return return_hamiltonian(value[:, 0], gradient[:, 0], rate, cost_rate, discount)[:, None]

    def target_loss(self, value: Tensor, target: Tensor) -> _losses.Loss:
        """Of values and their targets, [n, heads] in the task's units."""
        return _losses.target_loss(value, target, self.critics.values.std)

    def vgi_loss(self, gradient: Tensor, costate: Tensor) -> _losses.Loss:
        """Of the values' gradients and the costates, [n, heads, d] in the task's units."""
        return _losses.vgi_loss(gradient, costate, self.critics.gradient_unit)

    def critic_lesson(self, rollout: Rollout, target: Tensor, costate: Tensor) -> Lesson:
        config, critics = self.config, self.critics
        midway = (rollout.constraint_at_start + rollout.constraint_at_end) / 2
        columns = (
            rollout.state,
            target,
            costate,
            rollout.middle,
            rollout.rate,
            self.charged_rate(rollout),
            midway,
        )
        size = config.minibatch
        for state, wanted, wanted_gradient, *interval in self.minibatches(
            config.critic_steps, *map(rollout.flat, columns)
        ):
            # At an interval's middle, its mean rate is the true one to second order.
            middle, *observed = map(self.residual_part, interval)
            value, gradient = critics.with_gradient(torch.cat([state, middle]), trainable=True)
            residual = self.residuals(value[size:], gradient[size:], *observed)
            of_target, target_metrics = self.target_loss(value[:size], wanted)
            of_residual, residual_metrics = self.residual_loss(residual / critics.values.std)
            of_vgi, vgi_metrics = self.vgi_loss(gradient[:size], wanted_gradient)
            yield (
                config.target_weight * of_target
                + self.residual_weight * of_residual
                + config.vgi_weight * of_vgi
            )
        return target_metrics | residual_metrics | vgi_metrics

    def actor_lesson(self, rollout: Rollout, gradient: Tensor) -> Lesson:
        """Regress each actor on its own action, moved a step down the advantage's gradient.

        A squashed output would pass no gradient on the bounds, where good controls often sit.
        """
        config, weight = self.config, rollout.dt / self.task.mean_dt
        size = rollout.average(weight * gradient.square().mean(-1)).sqrt() + 1e-12
        step = config.action_step / size * gradient.view_as(rollout.mean)
        wanted = (rollout.mean - step).clamp(-_ACTION_LIMIT, _ACTION_LIMIT) * self.policy.used
        features = self.policy_features(rollout)
        columns = features, rollout.flat(wanted), rollout.flat(weight)[:, None, None]
        for inputs, target, weights in self.minibatches(config.actor_steps, *columns):
            loss = (weights * (self.policy.mean(inputs) - target).square()).mean()
            yield loss
        return {"loss/actor": loss.detach(), "policy/noise": self.noise}
