"""SAC-Lagrangian: local soft actors, and joint-action critics of the return and the violations."""

import copy
import math

import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._distributed import min_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._model_free import ModelFree
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._learner import start_at_rest
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._baselines import SACLagConfig
from epi_lightning.epigraph._targets import discounted_time
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._policy import SquashedPolicy, interval_feature

_LOG_STD_RANGE = (-5.0, 1.0)
_TIME_UNIT = 0.2  # episodes
_TWINS, _VIOLATION = slice(2), 2  # the critics' heads. All are costs: lower is better.
_GOES_ON, _FAILED, _COMPLETE = range(3)  # what follows a transition


class SACLag(ModelFree):
    """Soft actor-critic with a Lagrange multiplier on the time spent in violation."""

    config_class = SACLagConfig
    config: SACLagConfig
    policy: SquashedPolicy
    replay: Replay
    least_cost_rate: Tensor

    def __init__(self, config: SACLagConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.policy = SquashedPolicy(
            task, config.actor_hidden, config.activation, outputs_per_action=2
        )
        start_at_rest(self.policy.network)
        inputs = task.state_dim + task.joint_action_dim + 1
        self.critics = Critics(3, inputs, config.critic_hidden, config.activation)
        self.log_discounts = (*[self.horizon.log_discount] * 2, self.log_constraint_discount)
        # Every value is a pure rate times a time, which may be microseconds or days.
        self.critics.values.std.fill_(_TIME_UNIT * self.horizon.episode)
        self.slow_network = copy.deepcopy(self.critics.network).requires_grad_(False)
        self.log_temperature = nn.Parameter(torch.full((1, 1, 1), math.log(config.temperature)))
        self.multiplier = nn.Parameter(torch.zeros(1, 1, 1))
        self.replay = Replay(config.replay_iterations)
        self.register_buffer("least_cost_rate", torch.tensor(torch.finfo().max))
        self.add_optimiser("actor", self.policy, config.actor_rate)
        self.add_optimiser("critic", self.critics, config.critic_rate)
        self.add_optimiser("temperature", [self.log_temperature], config.temperature_rate)
        self.add_optimiser("multiplier", [self.multiplier], config.multiplier_rate)

    @property
    def time_unit(self) -> Tensor:
        return self.critics.values.std[0]

    def sample(self, observation: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Actions [n, agents, action_dim], and the team's log density [n]."""
        mean, log_std = self.policy.network.each(self.policy.features(observation, dt)).chunk(2, -1)
        log_std, noise = log_std.clamp(*_LOG_STD_RANGE), self.normal(mean)
        raw = mean + log_std.exp() * noise
        log_slope = 2 * (math.log(2) - raw - functional.softplus(-2 * raw))  # of tanh
        log_density = -(noise.square() + math.log(2 * math.pi)) / 2 - log_std - log_slope
        return raw.tanh() * self.policy.used, (log_density * self.policy.used).sum((1, 2))

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        action, _ = self.sample(step["observation"], step["dt"])
        return {"action": action, "mean": action}

    def joint(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        return torch.cat(
            [state, action.flatten(1), interval_feature(dt, self.task.mean_dt)[:, None]], -1
        )

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        self.remember(rollout)
        report = self.update_multiplier(rollout)
        config = self.config
        drawn = self.replay.sample(config.critic_steps * config.minibatch, self.generator)
        for step, columns in enumerate(
            zip(*(c.split(config.minibatch) for c in drawn), strict=True)
        ):
            report |= self.fit_critics(*columns)
            # The actors' steps are spread evenly among the critics'.
            due = (config.actor_steps * done // config.critic_steps for done in (step, step + 1))
            for _ in range(*due):
                report |= self.improve_actors(columns[0], columns[2])
        return report

    def ending(self, rollout: Rollout) -> Tensor:
        return torch.where(rollout.failed, _FAILED, self.horizon.is_over(rollout) * _COMPLETE)

    def remember(self, rollout: Rollout) -> None:
        cost_rate = rollout.cost_rate + rollout.final_cost / rollout.dt
        charge = self.signal.charge(rollout.constraint, self.config.graded)
        columns = [
            rollout.flat(column)
            for column in (
                rollout.state,
                rollout.action,
                rollout.decision_dt,
                rollout.dt,
                torch.stack([cost_rate, cost_rate, charge], -1),
                rollout.next_state,
                rollout.next_dt,
                self.ending(rollout),
            )
        ]
        self.critics.inputs.update(self.joint(*columns[:3]))
        self.least_cost_rate.clamp_(max=min_over_ranks(rollout.flat(rollout.cost_rate).min()))
        self.replay.extend(rollout.dt.numel(), *columns)

    def update_multiplier(self, rollout: Rollout) -> Diagnostics:
        seconds = rollout.per_episode(rollout.violations * rollout.dt)
        if self.safety_ramp():
            excess = (seconds - self.config.cost_limit) / self.time_unit
            self.descend("multiplier", -self.multiplier.sum() * excess)
            self.multiplier.data.clamp_(min=0)
        return {"safety/episode_cost": seconds, "safety/multiplier": self.multiplier.detach().sum()}

    def fit_critics(
        self,
        state: Tensor,
        action: Tensor,
        decision_dt: Tensor,
        dt: Tensor,
        rates: Tensor,
        next_state: Tensor,
        next_dt: Tensor,
        ending: Tensor,
    ) -> Diagnostics:
        assert self.known.observe is not None
        # The return is learned in deviations of the cost rate, so α means the same on any task.
        unit = self.horizon.cost_rates.std
        rates = rates / torch.stack([unit, unit, torch.ones_like(unit)])
        with torch.no_grad():
            next_action, log_density = self.sample(self.known.observe(next_state), next_dt)
            seen = self.critics.inputs(self.joint(next_state, next_action, next_dt))
            later = self.critics.values.restore(self.slow_network.shared(seen)[..., 0])
            # Without floors, the actors chase the critics' errors and the values diverge.
            floor = self.least_cost_rate / unit / -self.horizon.log_discount
            soft = later[:, _TWINS].amax(-1).maximum(floor)
            soft += self.log_temperature.exp().sum() * log_density * dt
            failure = (ending == _FAILED) * self.horizon.terminal_value(self.progress)
            soft = torch.where(ending == _GOES_ON, soft, failure / unit)
            violation = later[:, _VIOLATION].relu() * (ending != _COMPLETE)
            later = torch.stack([soft, soft, violation], -1)
            target = rates * torch.stack([discounted_time(dt, it) for it in self.log_discounts], -1)
            target += (dt[:, None] * dt.new_tensor(self.log_discounts)).exp() * later
        joint = self.joint(state, action, decision_dt)
        loss = ((self.critics(joint) - target) / self.time_unit).square().mean()
        move = functional.pad(next_state - state, (0, self.task.joint_action_dim + 1))
        report = self.critic_step(loss, joint + move / 2, move / dt[:, None], rates)
        for slow, fast in zip(
            self.slow_network.parameters(), self.critics.parameters(), strict=True
        ):
            slow.lerp_(fast.detach(), self.config.target_rate)
        return report

    def improve_actors(self, state: Tensor, dt: Tensor) -> Diagnostics:
        assert self.known.observe is not None
        action, log_density = self.sample(self.known.observe(state), dt)
        values = self.critics(self.joint(state, action, dt))
        temperature, multiplier = (
            self.log_temperature.detach().exp().sum(),
            self.safety_ramp() * self.multiplier.detach().sum(),
        )
        entropy_cost = (
            temperature * log_density * (self.task.mean_dt if self.config.discrete_time else dt)
        )
        total = (
            entropy_cost + values[:, _TWINS].amax(-1) + multiplier * values[:, _VIOLATION].relu()
        )
        loss = self.descend("actor", total.mean() / (1 + multiplier) / self.time_unit)
        shortfall = log_density.detach().mean() - sum(self.task.action_sizes)
        self.descend("temperature", -self.log_temperature.sum() * shortfall)
        return {"loss/actor": loss, "policy/temperature": temperature}
