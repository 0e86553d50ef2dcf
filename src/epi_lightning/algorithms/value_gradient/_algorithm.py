"""The parts that EPI shares with `penalty` and `cbf`, and how they are joined.

Head 0 of the critics is V_ret. Any further heads are V_cons, one for each constraint.
"""

import torch
from torch import Tensor

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Diagnostics, Losses
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.algorithms.core._learner import Learner, start_at_rest
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._actors import actor_losses
from epi_lightning.algorithms.value_gradient._critics import PolicyEvaluation, Values
from epi_lightning.algorithms.value_gradient._exploration import Exploration
from epi_lightning.algorithms.value_gradient._feedback import feedback
from epi_lightning.algorithms.value_gradient._goal import goal_slope
from epi_lightning.algorithms.value_gradient._models import Models, Transitions
from epi_lightning.algorithms.value_gradient._runaways import runs_away
from epi_lightning.algorithms.value_gradient._shaping import CostShaping
from epi_lightning.algorithms.value_gradient._switching import switching_gradient
from epi_lightning.algorithms.value_gradient._team_models import TeamModels
from epi_lightning.algorithms.value_gradient._time_input import resolve_time
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.epigraph import _losses
from epi_lightning.epigraph._costates import Stage
from epi_lightning.networks._memory import TIME_CONSTANTS, RememberingPolicy
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._spread import Spread

_COSTATE_LIMIT = 10.0  # deviations of the value, for each deviation of the state
_MOST_PASSES = 4  # of `critic_steps`, until the critic is good enough
_MEMORY = 0.9  # of the normalisers: the first wild episodes must not set the scales for good
_SETTLED = 0.35  # share of the run after which the actors' inputs keep their scale


def _done(report: Diagnostics) -> Losses:
    yield from ()
    return report


class ValueGradientAlgorithm(Learner):
    config: ValueGradientConfig
    evaluation_class = PolicyEvaluation

    def __init__(
        self, config: ValueGradientConfig, task: Problem, known: KnownTerms, heads: int = 1
    ) -> None:
        super().__init__(config, task, known)
        self.policy = self.make_policy()
        start_at_rest(self.policy.network)
        self.critics = self.make_critics(heads)
        self.models = (TeamModels if task.team else Models)(config, task, known)
        self.shaping = CostShaping(config, task)
        self.exploration = Exploration(task, config.critics_lead)
        self.state_spread, self.return_spread = Spread(task.state_dim), Spread(1)
        self.evaluation = self.evaluation_class(
            config, task, self.critics, self.models, self.horizon, self.state_spread
        )
        for normaliser in (self.policy.normaliser, self.critics.inputs, self.critics.values):
            normaliser.memory = _MEMORY
        self.add_optimiser("actor", self.policy, config.actor_rate)
        self.add_optimiser("critic", self.critics, config.critic_rate)
        for name, model in self.models.learned().items():
            self.add_optimiser(name, model, config.model_rate)
        if self.shaping.hazard:
            self.add_optimiser("hazard", self.shaping.hazard, config.critic_rate)
        if self.models.learned() or self.shaping.hazard:
            self.replay = Replay(config.replay_iterations)

    @property
    def _settings(self) -> ValueGradientConfig:
        return self.config

    @property
    def normalises_observations(self) -> bool:
        return self.progress < _SETTLED

    @property
    def noise(self) -> float:
        return self.exploration.deviation(self._settings, self.progress, self.models.has_indicator)

    @property
    def value_units(self) -> Tensor:
        """Each head's size."""
        return self.return_spread.size

    def make_policy(self) -> Policy:
        if not (self.config.memory or self.task.first_action):
            return super().make_policy()
        shape = self.task, self.config.actor_hidden, self.config.activation
        return RememberingPolicy(*shape, TIME_CONSTANTS if self.config.memory else ())

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed, stride)
        self.exploration.reset()
        if self.evaluation.measures_trust:
            self.horizon.follow_trust()

    def cut_short(self, rollout: Rollout) -> None:
        rollout.cut_after(runs_away(rollout, self.task, self.progress))

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        return self.exploration.act(self.policy, step, self.noise, self.normal)

    @property
    def explores_by_noise(self) -> bool:
        return (
            type(self).explore is ValueGradientAlgorithm.explore
            and not self.task.gives_only_rewards
        )

    def action_noise(self, steps: int, episodes: int) -> Tensor:
        like = self.policy.used.expand(steps, episodes, -1, -1)
        return self.noise * self.exploration.paths(like, self.normal)

    def measure(self, rollout: Rollout) -> None:
        if self.task.signals:
            rollout.hold_signals(self.task)
        super().measure(rollout)
        if not (self.progress or self.task.endless or self.task.team):
            resolve_time(self.policy.network, rollout)
        self.critics.inputs.update(rollout.flat(rollout.state))
        self.state_spread.update(rollout.state)
        self.shaping.measure(rollout)
        self.models.measure(self.models.transitions(rollout))

    def fit_models(self, rollout: Rollout) -> Diagnostics:
        fresh = self.models.transitions(rollout)
        report = self.models.known_errors(fresh)
        self.exploration.follow_ends(rollout)
        if self.replay:
            steps, episodes = rollout.dt.shape
            episodes //= max(1, self.task.steps // steps)  # a batch of openings has more of them
            columns = *fresh, *self.shaping.replay_columns(rollout, self.critics.inputs.mean)
            self.replay.extend(max(steps, self.task.steps) * episodes, *columns)
            drawn = self.replay.sample(self.models.rows_needed, self.generator)
            losses = self.models.losses(fresh, Transitions(*drawn[: len(fresh)]))
            if hazard := self.shaping.hazard:
                losses["hazard"] = hazard.losses(self.replay, self.config.minibatch, self.generator)
            report |= self.descent.together(**losses)
            self.evaluation.follow_model_error(report)
        return report

    def shape_cost(self, rollout: Rollout) -> None:
        unit, usual_state = self.horizon.cost_rates.std, self.critics.inputs.mean
        rollout.shaping = self.shaping(rollout, self.progress, unit, usual_state)
        if self.known.goal:
            slope = rollout.shaping.by_next_state + goal_slope(rollout, self.known.goal)
            rollout.shaping = rollout.shaping._replace(by_next_state=slope)

    def costates(self, rollout: Rollout, stage: Stage, values: Values) -> tuple[Tensor, Tensor]:
        """Every head's costate and ∂H/∂u, through the models and the closed loop.

        Costates are large and only the critics need them, so they are kept for `rollout.fitted`.
        """
        if not self.evaluation.rests(rollout, round(self.progress / self.stride)):
            every = torch.arange(rollout.dt.numel(), device=rollout.dt.device).view_as(rollout.dt)
            drawn = self.minibatches(self.config.critic_steps, rollout.flat(every))
            rollout.fitted = torch.cat([rows for (rows,) in drawn])
        traces = self.evaluation.traces(rollout)
        return self._carried_back(rollout, stage, values, traces, rollout.fitted)

    def _carried_back(
        self, rollout: Rollout, stage: Stage, values: Values, traces: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert self.known.observe is not None
        loop = feedback(rollout, self.task, self.policy, self.known.observe, self.config.feedback)
        unit = self.state_spread.size
        limit = _COSTATE_LIMIT * self.value_units[:, None] / unit
        costate, by_action = self.models.costates(
            rollout, stage, values.later_gradient, traces, loop, limit, unit, rows
        )
        # Values and rates of any size are fair, so it is their pure numbers that must be finite.
        of_action = by_action * (self.task.mean_dt / self.value_units[:, None])
        require_finite({"costate": costate.sum(0) / limit, "Hamiltonian's gradient": of_action})
        if self.task.charges_switching and self.policy.stairs is not None:
            given = self.policy.stairs, self.noise, values.advantage, by_action[:, :, 0]
            by_action[:, :, 0] = switching_gradient(rollout, *given)
        return costate, by_action

    def inner_step(
        self, rollout: Rollout, stage: Stage, values: Values, target: Tensor
    ) -> tuple[Values, Tensor, Losses]:
        """What the actors read, which is values and each head's ∂H/∂u, and the critics' losses.

        Critics that lead take their steps at once. The actors then get ∇V·∂f/∂u + ∂l/∂u, with ∇V
        at the interval's end, and no slope of l or c in the state.
        """
        costate, by_action = self.costates(rollout, stage, values)
        losses = self.critic_losses(rollout, target, costate)
        if not self.config.critics_lead:
            return values, by_action, losses
        report = self.descent.together(critic=losses)
        fitted = self.evaluation.values(rollout, self.progress, everywhere=True)
        fitted, no_trace = fitted._replace(advantage=values.advantage), 0 * stage.carry
        _, by_action = self._carried_back(
            rollout, stage.of_critics_alone(), fitted, no_trace, rollout.fitted[:0]
        )
        return fitted, by_action, _done(report)

    def return_alone(self, rollout: Rollout, *slopes: Tensor) -> tuple[Tensor, Losses]:
        """∂H/∂u, and the losses of a critic that has V_ret alone.

        `slopes` are those of a cost that the models do not know, in x and in x'.
        """
        self.shape_cost(rollout)
        values = self.evaluation.values(rollout, self.progress)
        target, stage = self.evaluation.return_head(rollout, values)
        if slopes:
            stage.by_state = stage.by_state + slopes[0]
            stage.by_next_state = stage.by_next_state + slopes[1]
        self.evaluation.measure(rollout, target, self.return_spread)
        _, by_action, critic = self.inner_step(rollout, stage, values, target)
        return by_action[:, :, 0], critic

    def critic_losses(self, rollout: Rollout, target: Tensor, costate: Tensor) -> Losses:
        if not len(costate):
            return {}
        config, columns = self.config, (costate, *self.evaluation.columns(rollout, target))
        for _ in range(_MOST_PASSES):
            errors = []
            for slope, state, wanted, *interval in zip(
                *(it.split(config.minibatch) for it in columns), strict=True
            ):
                midway = map(self.residual_part, interval)
                value, gradient, residual = self.evaluation.predict(state, *midway)
                of_target, target_metrics = self.target_loss(value, wanted)
                of_residual, residual_metrics = self.residual_loss(residual)
                of_vgi, vgi_metrics = self.vgi_loss(gradient, slope)
                errors.append(value.detach()[:, 0] - wanted[:, 0])
                yield (
                    config.target_weight * of_target
                    + self.residual_weight * of_residual
                    + config.vgi_weight * of_vgi * (not self.task.charges_switching)
                )
            error = torch.cat(errors) / self.critics.values.std[0]
            if self.evaluation.is_good_enough(error.square().mean()):
                break
        trust = {"model/trace": self.evaluation.usual_trace} if self.models.learns_dynamics else {}
        return target_metrics | residual_metrics | vgi_metrics | trust

    def target_loss(self, value: Tensor, target: Tensor) -> _losses.Loss:
        """Of values and their targets, [n, heads] in the task's units."""
        return _losses.target_loss(value, target, self.critics.values.std)

    def vgi_loss(self, gradient: Tensor, costate: Tensor) -> _losses.Loss:
        """Of the values' gradients and the costates, [n, heads, d] in the task's units."""
        return _losses.vgi_loss(gradient, costate, self.critics.gradient_unit)

    def actor_losses(self, rollout: Rollout, gradient: Tensor) -> Losses:
        gradient = self.models.by_own_action(rollout, gradient * rollout.valid[..., None])
        report = yield from actor_losses(
            self.policy, rollout, gradient, self._settings, self.progress, self.minibatches
        )
        return report | {"policy/noise": self.noise}
