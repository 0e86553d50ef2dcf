"""EPPO, the traditional epigraph (Def-MARL, Zhang et al., 2025).

Actors and critics take the budget z. It is drawn at random and follows its own dynamics in
training, and is found by root finding at execution.
"""

import math

import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torch.distributions import Normal

from epi_lightning._distributed import max_over_ranks, mean_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._gaussian import clipped_surrogate, log_ratio_to_ratio
from epi_lightning.algorithms.baselines._model_free import ModelFree
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.algorithms.core._learner import start_at_rest
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._baselines import EPPOConfig
from epi_lightning.epigraph._hamiltonian import constraint_residual, return_hamiltonian
from epi_lightning.epigraph._targets import discounted_time, epigraph_returns
from epi_lightning.networks._budget_policy import BudgetPolicy, with_budget
from epi_lightning.networks._critics import Critics

_START_LOW, _START_HIGH = 0.3, 0.2  # shares of episodes that start at each end of z's range
_JUMP = 0.5  # added to h away from 0, so that its sign is easy to learn
_RANGE_PADDING = 0.1


class EPPO(ModelFree):
    """PPO on the traditional epigraph, with the budget z as a state."""

    config_class = EPPOConfig
    config: EPPOConfig
    policy: BudgetPolicy
    return_range: Tensor

    def __init__(self, config: EPPOConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.policy = BudgetPolicy(
            task,
            config.actor_hidden,
            config.critic_hidden,
            config.activation,
            config.margin if config.safety else None,
            config.root_iterations,
        )
        start_at_rest(self.policy.network)
        shape = task.agents, 1, task.action_dim
        self.log_std = nn.Parameter(torch.full(shape, math.log(config.noise_start)))
        self.critic = Critics(1, task.state_dim + 1, config.critic_hidden, config.activation)
        self.register_buffer("return_range", torch.zeros(2))  # minus the least, and the most
        actors = [*self.policy.network.parameters(), self.log_std]
        critics = [*self.critic.parameters(), *self.policy.danger.parameters()]
        self.add_optimiser("actor", actors, config.actor_rate)
        self.add_optimiser("critic", critics, config.critic_rate)
        self._budget = self._interval = torch.zeros(())

    def z_range(self) -> tuple[Tensor, Tensor]:
        """z_min and z_max - z_min. A budget is z's place in [0, 1] between them."""
        spread = self.return_range.sum()
        spread = torch.where(spread > 0, spread, self.horizon.cost_rates.std * self.horizon.episode)
        return -self.return_range[0] - _RANGE_PADDING * spread, (1 + _RANGE_PADDING) * spread

    def spend(self, budget: Tensor, cost_rate: Tensor, dt: Tensor) -> Tensor:
        """The budget after an interval of z' = -l - ln γ z."""
        low, width = self.z_range()
        left = low + width * budget - cost_rate * discounted_time(dt, self.horizon.log_discount)
        later = ((left * (-self.horizon.log_discount * dt).exp() - low) / width).clamp(0, 1)
        # Until returns have been seen, z has no scale to be spent in.
        return later.where(self.return_range.sum() > 0, budget)

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        dt = step["dt"]
        draw = torch.rand(dt.shape, generator=self.generator).to(dt)
        fresh = ((draw - _START_LOW) / (1 - _START_LOW - _START_HIGH)).clamp(0, 1)
        carried = self.spend(self._budget, step["cost_rate"], self._interval)
        self._budget = torch.where(step["step"] == 0, fresh, carried)
        self._interval = torch.full_like(dt, self.task.mean_dt) if self.config.discrete_time else dt
        features = self.policy.features(step["observation"], dt)
        mean = self.policy.mean(with_budget(features, self._budget))
        noise = self.log_std[:, 0].exp() * self.normal(mean) * self.policy.used
        return {"action": mean + noise, "mean": mean, "budget": self._budget}

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        budget = batch["budget"][..., 0].T
        next_budget = self.spend(budget, rollout.cost_rate, rollout.dt)
        now = self.inputs(rollout.state, rollout.observation, rollout.decision_dt, budget)
        later = self.inputs(
            rollout.next_state, rollout.next_observation, rollout.next_dt, next_budget
        )
        self.critic.inputs.update(rollout.flat(now[0]))
        h = self.shaped_constraint(rollout)
        return_target, constraint_target, advantage = self.targets(rollout, h, budget, now, later)
        report = self.fit_critics(rollout, h, now, later, return_target, constraint_target)
        report |= self.improve_actors(rollout, now[1], advantage)
        low, width = self.z_range()
        with torch.no_grad():
            found = self.policy.budget(now[1][:, 0, :, :-1]).mean()
        report["safety/z"] = low + width * rollout.average(budget)
        report["safety/z_at_execution"] = low + width * found
        seen = torch.stack([-return_target.min(), return_target.max()])
        self.return_range.clamp_(min=max_over_ranks(seen))
        return report

    def inputs(
        self, state: Tensor, observation: Tensor, dt: Tensor, budget: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The central critic's inputs, and the agents'."""
        local = self.policy.features(observation.flatten(0, 1), dt.flatten()).unflatten(0, dt.shape)
        return with_budget(state, budget), with_budget(local, budget[..., None])

    def shaped_constraint(self, rollout: Rollout) -> Tensor:
        """h in [-1, 1] for each agent, positive past the margin."""
        c = self.signal.depth(rollout.constraint)
        if not (self.config.own_constraints and self.task.constraints == self.task.agents):
            c = c.amax(-1, keepdim=True).expand(-1, -1, self.task.agents)
        return (self.config.constraint_scale * c + torch.where(c > 0, _JUMP, -_JUMP)).clamp(-1, 1)

    @torch.no_grad()
    def targets(
        self,
        rollout: Rollout,
        h: Tensor,
        budget: Tensor,
        now: tuple[Tensor, Tensor],
        later: tuple[Tensor, Tensor],
    ) -> list[Tensor]:
        """Targets of Vˡ and Vʰ, and the advantage of max(Vʰ, Vˡ - z), [transitions, ...] each."""

        def values(central: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
            v_cons = self.policy.constraint_value(local.flatten(0, 1))
            return self.critic(central), v_cons.unflatten(0, budget.shape)

        low, width = self.z_range()
        z = (low + width * budget)[..., None]

        def total(of_return: Tensor, of_constraint: Tensor, z: Tensor) -> Tensor:
            overspent = self.config.return_scale * (of_return - z) / width
            return (
                overspent.maximum(of_constraint)
                if self.safety_ramp()
                else overspent.expand_as(of_constraint)
            )

        next_return, next_constraint = values(*later)
        returns, constraints, totals = epigraph_returns(
            (rollout.cost_rate * self.horizon.duration(rollout.dt))[..., None],
            h,
            self.horizon.unless_over(rollout, next_return[..., 0], self.progress)[..., None],
            next_constraint,
            self.horizon.decay(rollout.dt),
            rollout.last,
            self.config.trace,
            lambda step, of_return, of_constraint: total(of_return, of_constraint, z[step]),
            (self.log_constraint_discount * rollout.dt).exp(),
        )
        advantage = totals - total(*values(*now), z)
        require_finite({"value target": returns + advantage})
        return [rollout.flat(column) for column in (returns, constraints, advantage)]

    def fit_critics(
        self,
        rollout: Rollout,
        h: Tensor,
        now: tuple[Tensor, Tensor],
        later: tuple[Tensor, Tensor],
        return_target: Tensor,
        constraint_target: Tensor,
    ) -> Diagnostics:
        self.critic.values.update(return_target)
        scale = self.critic.values.std
        columns = map(rollout.flat, (*now, *later, rollout.dt, rollout.cost_rate, h))
        for wanted_return, wanted_constraint, *rest in self.minibatches(
            self.config.critic_steps, return_target, constraint_target, *columns
        ):
            of_return = ((self.critic(rest[0]) - wanted_return) / scale).square().mean()
            error = self.policy.constraint_value(rest[1]) - wanted_constraint
            report = self.critic_step(of_return + error.square().mean(), *rest)
        return report

    def hjb_loss(self, *interval: Tensor) -> Tensor:
        """Of both critics, with z as one more state."""
        central, local, next_central, next_local, dt, cost_rate, h = interval
        value, gradient = self.critic.with_gradient((central + next_central) / 2, trainable=True)
        rate = (next_central - central) / dt[:, None]
        of_return = return_hamiltonian(
            value[:, 0], gradient[:, 0], rate, cost_rate, self.horizon.log_discount
        )
        middle = ((local + next_local) / 2).requires_grad_()
        v_cons = self.policy.constraint_value(middle)
        (slope,) = torch.autograd.grad(v_cons.sum(), middle, create_graph=True)
        rate = (next_local - local) / dt[:, None, None]
        rate[..., -2] = 0  # the interval is an input, but does not flow
        of_constraint = constraint_residual(v_cons, slope, rate, h, self.log_constraint_discount)
        of_return = of_return / self.critic.values.std
        return self.residual_loss(of_return)[0] + self.residual_loss(of_constraint)[0]

    def log_density(self, inputs: Tensor, action: Tensor) -> Tensor:
        normal = Normal(self.policy.mean(inputs), self.log_std[:, 0].exp(), validate_args=False)
        return (normal.log_prob(action) * self.policy.used).sum(-1)

    def improve_actors(self, rollout: Rollout, inputs: Tensor, advantage: Tensor) -> Diagnostics:
        config, inputs, action = self.config, rollout.flat(inputs), rollout.flat(rollout.sample)
        advantage = advantage - mean_over_ranks(advantage.mean(0))
        advantage = advantage / (mean_over_ranks(advantage.square().mean(0)).sqrt() + 1e-8)
        with torch.no_grad():
            before = self.log_density(inputs, action)
        for seen, taken, old, gain in self.minibatches(
            config.actor_steps, inputs, action, before, advantage
        ):
            ratio = log_ratio_to_ratio(self.log_density(seen, taken) - old)
            entropy = (self.log_std[:, 0] * self.policy.used).sum(-1).mean()
            loss = clipped_surrogate(ratio, gain, config.clip)
            self.descend("actor", loss - config.entropy_weight * entropy)
        return {"loss/actor": loss.detach(), "policy/noise": self.log_std.detach().exp().mean()}
