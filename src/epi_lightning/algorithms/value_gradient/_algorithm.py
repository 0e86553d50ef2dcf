"""The critic losses and the actor step that EPI shares with its ablation, `penalty`.

Head 0 of the critics is V_ret. Any further heads are V_cons, one for each constraint.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from epi_lightning._distributed import together
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Diagnostics, Lesson
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.algorithms.core._learner import Learner
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout, once_a_rollout
from epi_lightning.algorithms.value_gradient._direction import (
    stepped_outputs,
    unit_direction,
    without_saturated,
)
from epi_lightning.algorithms.value_gradient._exploration import Wander, grown_share, white_noise
from epi_lightning.algorithms.value_gradient._guidance import AddedCost, Guidance
from epi_lightning.algorithms.value_gradient._loop import Loop
from epi_lightning.algorithms.value_gradient._models import Models, Transitions
from epi_lightning.algorithms.value_gradient._team_models import TeamModels
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.epigraph import _losses
from epi_lightning.epigraph._costates import Feedback, Stage, return_stage
from epi_lightning.epigraph._hamiltonian import return_hamiltonian
from epi_lightning.epigraph._targets import return_targets
from epi_lightning.networks._feedback import policy_jacobian
from epi_lightning.networks._known_dynamics import KnownDynamics
from epi_lightning.networks._memory import TIME_CONSTANTS, RememberingPolicy
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._spread import Spread

_COSTATE_LIMIT = 10.0  # deviations of the value, for each deviation of the state
_CRITICS_EVERY = 4  # iterations
_STILL = 0.3  # deviations of the state
_MEMORY = 0.9  # of the normalisers: the first wild episodes must not set the scales for good
_SETTLED = 0.35  # share of the run after which the actors' inputs keep their scale
_TRACE = 1.0, 0.97  # with the task's own f, and with a learned one
_TRACE_WITH_ENDS = 0.9  # no slope along a path shows when it will end, so the critic must
# With contacts, a long product of Jacobians is only as good as the model.
_CONTACT_TRACES, _TRACE_LOST = (0.5, 0.85), 1.4  # the latter for each unit of its relative error


@dataclass
class Values:
    """The critics along a rollout: [steps, episodes, heads], and [..., d] for the gradient.

    The gradient is 0 where every trace is 1, since no costate reads it there.
    """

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

    def __init__(
        self, config: ValueGradientConfig, task: Problem, known: KnownTerms, heads: int = 1
    ) -> None:
        super().__init__(config, task, known)
        self.policy = self.make_policy()
        # Until a batch has given the observations a scale, actions must not depend on their units.
        torch.nn.init.zeros_(self.policy.network.layers[-1].weight)  # type: ignore[arg-type]
        self.critics = self.make_critics(heads)
        self.models = (TeamModels if task.team else Models)(config, task, known)
        self.guidance = Guidance(config, task)
        remembers = self.models.learned() or self.guidance.learned()
        self.replay = Replay(config.replay_iterations) if remembers else None
        self.state_spread, self.return_spread = Spread(task.state_dim), Spread(1)
        self._wander = Wander() if task.gives_only_rewards else None
        self._usual_trace = _TRACE[self.learns_dynamics]
        for normaliser in (self.policy.normaliser, self.critics.inputs, self.critics.values):
            normaliser.memory = _MEMORY
        self.add_optimiser("actor", self.policy, config.actor_rate)
        self.add_optimiser("critic", self.critics, config.critic_rate)
        for name, model in self.models.learned().items():
            self.add_optimiser(name, model, config.model_rate)
        for name, part in self.guidance.learned().items():
            self.add_optimiser(name, part, config.critic_rate)

    @property
    def _settings(self) -> ValueGradientConfig:
        return self.config

    @property
    def learns_dynamics(self) -> bool:
        return not isinstance(self.models.dynamics, KnownDynamics)

    @property
    def normalises_observations(self) -> bool:
        return self.progress < _SETTLED

    @property
    def noise(self) -> float:
        return white_noise(self._settings, self.progress, self.models.has_indicator)

    @property
    def action_step(self) -> float:
        return self._settings.action_step * self._settings.final_step**self.progress

    @property
    def episode_share(self) -> float:
        """How much of each episode the next batch should run."""
        return grown_share(self.task, self.progress, self.stride) if self.learns_dynamics else 1.0

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed, stride)
        if self._wander:
            self._wander.start_again()

    def make_policy(self) -> Policy:
        if not (self.config.memory or self.task.first_action):
            return super().make_policy()
        shape = self.task, self.config.actor_hidden, self.config.activation
        return RememberingPolicy(*shape, TIME_CONSTANTS if self.config.memory else ())

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        policy, dt = self.policy, step["dt"]
        if not isinstance(policy, RememberingPolicy):
            return self._noisy(step["observation"], dt)
        recalled = policy.recall(step["observation"], dt, step["memory"])
        chosen = self._noisy(recalled.seen, dt)
        action = policy.allowed(chosen["action"], recalled)
        if policy.limits_rates:
            chosen |= {"action": action, "window": torch.stack(policy.window(recalled), -1)}
        return chosen | {"seen": recalled.seen, "memory": policy.remember(recalled, dt, action)}

    def _noisy(self, seen: Tensor, dt: Tensor) -> dict[str, Tensor]:
        mean = self.policy.mean(self.policy.features(seen, dt))
        noise = self.normal(mean)
        if self._wander:
            noise += self._wander(mean, self.normal)
        return {"action": mean.addcmul(noise, self.policy.used, value=self.noise), "mean": mean}

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.critics.inputs.update(rollout.flat(rollout.state))
        self.state_spread.update(rollout.state)
        self.guidance.measure(rollout)
        self.models.measure(self.transitions(rollout))

    @once_a_rollout
    def transitions(self, rollout: Rollout) -> Transitions:
        return self.models.transitions(rollout, self.charged_rate(rollout))

    def fit_models(self, rollout: Rollout) -> Diagnostics:
        fresh = self.transitions(rollout)
        report = self.models.known_errors(fresh)
        if self.replay is None:
            return report
        steps, episodes = rollout.dt.shape  # the first episodes may be short
        for_guidance = self.guidance.replay_columns(rollout, self.critics.inputs.mean)
        self.replay.extend(max(steps, self.task.steps) * episodes, *fresh, *for_guidance)
        drawn = self.replay.sample(self.models.rows_needed, self.generator)
        lessons = self.models.lessons(fresh, Transitions(*drawn[: len(fresh)]))
        for name, part in self.guidance.learned().items():
            lessons[name] = part.lesson(self.replay, self.config.minibatch, self.generator)
        report |= self.descent.together(**lessons)
        if self.task.contacts:
            (least, most), error = _CONTACT_TRACES, float(report["model/dynamics_error"])
            self._usual_trace = min(most, max(least, 1 - _TRACE_LOST * error))
        return report

    def return_alone(self, rollout: Rollout) -> tuple[Tensor, Lesson]:
        """∂H/∂u, and the lesson of a critic that has V_ret alone."""
        values = self.evaluate_critics(rollout)
        target, stage = self.return_head(rollout, values)
        self.measure_targets(rollout, target[..., None])
        costate, by_action = self.propagate(rollout, stage, values, self.traces(rollout))
        return by_action[:, :, 0], self.critic_lesson(rollout, target[..., None], costate)

    def trace(self, rollout: Rollout, per_interval: float | None) -> Tensor:
        """A trace that fades with time and not with the count of decisions."""
        per_interval = self._usual_trace if per_interval is None else per_interval
        return per_interval ** (rollout.dt / self.task.mean_dt) * ~rollout.last

    def return_trace(self, rollout: Rollout) -> Tensor:
        hidden_end = self.task.finite_horizon and self.known.final_cost is None
        if self.config.return_trace is None and (hidden_end or rollout.terminated.any()):
            return self.trace(rollout, min(self._usual_trace, _TRACE_WITH_ENDS))
        return self.trace(rollout, self.config.return_trace)

    def traces(self, rollout: Rollout) -> Tensor:
        """Of each head's costate, [steps, episodes, heads]."""
        return self.return_trace(rollout)[..., None]

    @property
    def heads_read(self) -> int:
        """With the task's own f, the rollout's own constraints take the place of V_cons."""
        return len(self.value_units) if self.learns_dynamics else 1

    @torch.no_grad()
    def _critic_values(self, state: Tensor) -> Tensor:
        return self.critics(state, self.heads_read)

    def _critics_after(self, rollout: Rollout) -> tuple[Tensor, Tensor]:
        reached, read = rollout.next_state, (self.traces(rollout) < 1).any(-1)
        if read.all():
            later, gradient = self.critics.with_gradient(reached)
            return later[..., : self.heads_read], gradient
        later = self._critic_values(reached)
        gradient = reached.new_zeros(*read.shape, len(self.value_units), reached.shape[-1])
        gradient[read] = self.critics.with_gradient(reached[read])[1]
        return later, gradient

    def evaluate_critics(self, rollout: Rollout) -> Values:
        later, gradient = self._critics_after(rollout)
        now = later.roll(1, 0)
        starts = rollout.last.roll(1, 0)
        now[starts] = self._critic_values(rollout.state[starts])
        if self.horizon.is_long and not self.task.finite_horizon:
            # An episode that began late is cut off by the batch, where others have gone on.
            at_clocks_end = ~rollout.last[:-1].any(0) & ~rollout.terminated[-1]
            trust = self.settledness(rollout).where(at_clocks_end, 1.0)
            # An environment's rewards may come and go, so one decision's says little.
            recent = 1 if self.task.offers_cost else max(1, len(rollout.dt) // 10)
            steady = self.charged_rate(rollout)[-recent:].mean(0) / -self.horizon.log_discount
            later[-1, :, 0] = steady.lerp(later[-1, :, 0], trust)
            gradient[-1, :, 0] *= trust[:, None]
        later[..., 0] = self.horizon.unless_over(rollout, later[..., 0], self.progress)
        gradient[:, :, 0] = self.slope_at_ends(rollout, gradient[:, :, 0])
        return Values(now, later, gradient)

    def settledness(self, rollout: Rollout) -> Tensor:
        """From 0 to 1: how still each episode stood in its last quarter.

        Where a state is still on its way at the clock's end, as time itself always is, nothing was
        ever seen beyond it. The critic would feed on its own extrapolation there, and diverge.
        """
        moved = (rollout.next_state[-1] - rollout.state[len(rollout.dt) * 3 // 4]).abs()
        return (-((moved / self.state_spread.size).amax(-1) / _STILL).square()).exp()

    def slope_at_ends(self, rollout: Rollout, gradient: Tensor) -> Tensor:
        """∇V_ret after each interval, given the critic's.

        A failure costs the same wherever it happens. A success keeps the critic's slope, which
        tells how much sooner it could have come.
        """
        over = self.horizon.is_over(rollout) & ~rollout.succeeded
        if self.known.final_cost is None:
            failed = over & rollout.terminated
            return gradient * ~failed[..., None]
        with torch.enable_grad():
            state = rollout.next_state[over].requires_grad_()
            slope = (
                torch.autograd.grad(self.known.final_cost(state).sum(), state)[0]
                if len(state)
                else state
            )
        return gradient.index_put((over,), slope.detach())

    def return_head(self, rollout: Rollout, values: Values) -> tuple[Tensor, Stage]:
        """The return's value target [steps, episodes], and its stage of the costate recursion."""
        duration, decay = self.horizon.duration(rollout.dt), self.horizon.decay(rollout.dt)
        by_middle, by_action = self.models.cost_gradients(rollout)
        added = self.added_cost(rollout)
        stage = return_stage(by_middle, by_action + added.by_action, duration, decay)
        if self.models.costs_at_start:
            stage.by_state, stage.by_next_state = 2 * stage.by_state, 0 * stage.by_next_state
        if self.guidance.reads_state:
            slope = (added.by_next_state * duration[..., None])[:, :, None]
            stage.by_next_state = stage.by_next_state + slope
        cost = (self.charged_rate(rollout) + added.rate) * duration
        trace = self.trace(rollout, self.config.target_trace)
        return return_targets(cost, decay, values.later[..., 0], trace, rollout.last), stage

    @once_a_rollout
    def added_cost(self, rollout: Rollout) -> AddedCost:
        unit, usual = self.horizon.cost_rates.std, self.critics.inputs.mean
        return self.guidance(rollout, self.progress, unit, usual)

    def measure_targets(self, rollout: Rollout, target: Tensor) -> None:
        with together():
            require_finite({"value target": target})
            self.critics.values.update(rollout.flat(target))
            self.return_spread.update(target[..., :1])

    @property
    def value_units(self) -> Tensor:
        """Each head's size."""
        return self.return_spread.size

    def propagate(
        self, rollout: Rollout, stage: Stage, values: Values, trace: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Every head's costate and ∂H/∂u."""
        unit = self.state_spread.size
        limit = _COSTATE_LIMIT * self.value_units[:, None] / unit
        costate, by_action = self.models.costates(
            rollout, stage, values.later_gradient, trace, self.feedback(rollout), limit, unit
        )
        # Values and rates of any size are fair, so it is their pure numbers that must be finite.
        of_action = by_action * (self.task.mean_dt / self.value_units[:, None])
        require_finite({"costate": costate / limit, "Hamiltonian's gradient": of_action})
        return costate, by_action

    def feedback(self, rollout: Rollout) -> Tensor | Feedback:
        """∂π/∂x [steps, episodes, actions, d], which is 0 where the action was clipped."""
        observe, share = self.known.observe, self.config.feedback
        assert observe is not None
        remembers = isinstance(self.policy, RememberingPolicy)
        if remembers or self.task.held_controls or rollout.shares is not None:
            return Loop(rollout, self.task, self.policy, observe, share)
        columns = rollout.state, rollout.decision_dt, rollout.observation
        gain = policy_jacobian(self.policy, observe, *(it.flatten(0, 1) for it in columns))
        return share * rollout.free.flatten(-2)[..., None] * gain.unflatten(0, rollout.dt.shape)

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

    @once_a_rollout
    def critics_rest(self, rollout: Rollout) -> bool:
        """Where every trace is 1, no costate reads a critic before the clock's end."""
        iteration = round(self.progress / self.stride)
        unread = bool((self.traces(rollout)[:-1] == 1).all())
        return unread and iteration % _CRITICS_EVERY > 0

    def critic_lesson(self, rollout: Rollout, target: Tensor, costate: Tensor) -> Lesson:
        config, critics = self.config, self.critics
        if self.critics_rest(rollout):
            return {}
        midway = (rollout.constraint_at_start + rollout.constraint_at_end) / 2
        columns = (
            rollout.state,
            target,
            costate,
            rollout.middle,
            rollout.rate,
            self.charged_rate(rollout) + self.added_cost(rollout).rate,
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
        config, weight = self._settings, rollout.dt / self.task.mean_dt
        gradient = self.models.by_own_action(rollout, gradient * rollout.valid[..., None])
        direction = unit_direction(without_saturated(gradient, rollout), weight, rollout.carried_on)
        wanted = stepped_outputs(rollout, direction, self.action_step, config.action_decay)
        wanted = wanted * self.policy.used
        features = rollout.flat(rollout.features(self.policy).unflatten(0, weight.shape))
        columns = features, rollout.flat(wanted), rollout.flat(weight)[:, None, None]
        for inputs, target, weights in self.minibatches(config.actor_steps, *columns):
            loss = (weights * (self.policy.mean(inputs) - target).square()).mean()
            yield loss
        return {"loss/actor": loss.detach(), "policy/noise": self.noise}
