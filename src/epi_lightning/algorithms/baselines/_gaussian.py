"""Gaussian actors that are updated one agent at a time, as in MACPO and MAPPO-Lagrangian."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal
from torchrl.objectives.value.functional import vec_generalized_advantage_estimate

from epi_lightning._distributed import mean_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._model_free import ModelFree
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._learner import start_at_rest
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._baselines import ConstrainedPolicyGradientConfig
from epi_lightning.epigraph._targets import discounted_time
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._slots import TeamPolicy

RETURN, VIOLATION = 0, 1  # the critics' heads. Both are costs: lower is better.


class GaussianActor(nn.Module):
    """One agent, with weights of its own so that an update cannot move another."""

    def __init__(self, config: ConstrainedPolicyGradientConfig, task: Problem, agent: int) -> None:
        super().__init__()
        self.size = task.action_sizes[agent]
        hidden, activation = config.actor_hidden, config.activation
        self.network: StackedMLP = (
            TeamPolicy(task, hidden, activation).network
            if task.team
            else StackedMLP(1, task.observation_dim + 1, hidden, task.action_dim, activation)
        )
        start_at_rest(self.network)
        self.log_std = nn.Parameter(
            torch.full((1, 1, task.action_dim), math.log(config.noise_start))
        )

    def forward(self, features: Tensor) -> Independent:
        mean, std = self.network(features[None])[0], self.log_std[0].exp()
        normal = Normal(mean[:, : self.size], std[:, : self.size], validate_args=False)
        return Independent(normal, 1, validate_args=False)


@dataclass
class AgentBatch:
    """One agent's transitions, [n, ...] each."""

    features: Tensor
    action: Tensor
    log_prob: Tensor  # before this iteration's update
    advantage: Tensor  # [n, 2], times the ratios of the agents already updated

    def ratio(self, actor: GaussianActor) -> Tensor:
        return log_ratio_to_ratio(actor(self.features).log_prob(self.action) - self.log_prob)


def log_ratio_to_ratio(log_ratio: Tensor) -> Tensor:
    return log_ratio.clamp(max=10.0).exp()


def clipped_surrogate(ratio: Tensor, advantage: Tensor, clip: float) -> Tensor:
    """PPO's pessimistic bound, for an advantage that is a cost."""
    return torch.maximum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()


class ConstrainedPolicyGradient(ModelFree):
    """The constraint is on an episode's seconds in violation, summed over its constraints.

    The cost critic shows the way to fewer of them, and may learn a graded charge with a margin.
    """

    config: ConstrainedPolicyGradientConfig

    def __init__(
        self, config: ConstrainedPolicyGradientConfig, task: Problem, known: KnownTerms
    ) -> None:
        super().__init__(config, task, known)
        self.actors = nn.ModuleList(GaussianActor(config, task, i) for i in range(task.agents))
        self.policy = self.make_policy().requires_grad_(False)
        self.critics = self.make_critics(2)
        self.log_discounts = self.horizon.log_discount, self.log_constraint_discount
        self.add_optimiser("critic", self.critics, config.critic_rate)
        self.publish()

    def actor(self, agent: int) -> GaussianActor:
        actor = self.actors[agent]
        assert isinstance(actor, GaussianActor)
        return actor

    @torch.no_grad()
    def publish(self) -> None:
        """Copy the agents into `policy`, which runs them all in one product."""
        own = [self.actor(i).network.parameters() for i in range(self.task.agents)]
        for stacked, *parts in zip(self.policy.network.parameters(), *own, strict=True):
            stacked.copy_(torch.cat(parts))

    def noise(self) -> Tensor:
        return torch.cat([self.actor(i).log_std[0] for i in range(self.task.agents)]).exp()

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        mean = self.policy.mean(self.policy.features(step["observation"], step["dt"]))
        return {"action": mean + self.noise() * self.normal(mean) * self.policy.used, "mean": mean}

    def rates(self, rollout: Rollout) -> Tensor:
        charge = self.signal.charge(rollout.constraint, self.config.graded)
        return torch.stack([rollout.cost_rate, charge], -1)

    @torch.no_grad()
    def advantages(self, rollout: Rollout) -> tuple[Tensor, Tensor]:
        """GAE and value targets of both heads, [transitions, 2] each."""
        self.critics.inputs.update(rollout.flat(rollout.state))
        now, later = self.critics(rollout.state), self.critics(rollout.next_state)
        later[..., RETURN] = self.horizon.unless_over(rollout, later[..., RETURN], self.progress)
        # The violation head is bootstrapped through a fall, so that falling escapes nothing.
        later[..., VIOLATION] *= rollout.failed | ~self.horizon.is_over(rollout)
        durations = [discounted_time(rollout.dt, discount) for discount in self.log_discounts]
        cost = self.rates(rollout) * torch.stack(durations, -1)

        def per_head(values: Tensor) -> Tensor:
            return values.expand_as(now).permute(2, 1, 0)[..., None].contiguous()

        last = per_head(rollout.last[..., None])
        advantage, target = vec_generalized_advantage_estimate(
            per_head((rollout.dt[..., None] * now.new_tensor(self.log_discounts)).exp()),
            per_head(torch.full_like(now, self.config.trace)),
            *map(per_head, (now, later, cost)),
            done=last,
            terminated=torch.zeros_like(last),
        )
        advantage, target = (rollout.flat(x[..., 0].permute(2, 1, 0)) for x in (advantage, target))
        return advantage, target

    def excess(self, rollout: Rollout) -> tuple[Tensor, Diagnostics]:
        """How far episodes pass the limit, in the units of a step's advantage."""
        seconds = rollout.per_episode(rollout.violations * rollout.dt)
        # However long the horizon, an episode has only so many steps to spread a change over.
        forgotten = -math.expm1(self.log_constraint_discount * self.task.mean_dt)
        forgotten = max(forgotten, 1 / self.task.steps)
        report = {"safety/episode_cost": seconds, "policy/noise": self.noise().mean().detach()}
        return (seconds - self.config.cost_limit) * forgotten, report

    def shared_permutation(self, count: int) -> list[int]:
        """A random order that all ranks agree on."""
        keys = torch.rand(count, generator=self.generator).to(self.device)
        return mean_over_ranks(keys).argsort().tolist()

    def agents_in_turn(
        self, rollout: Rollout, advantage: Tensor
    ) -> Iterator[tuple[int, AgentBatch]]:
        """Agents in a random order. Each one's update reweights the advantages of the rest."""
        features = rollout.flat(rollout.features(self.policy).unflatten(0, rollout.dt.shape))
        action = rollout.flat(rollout.sample)
        for agent in self.shared_permutation(self.task.agents):
            actor = self.actor(agent)
            own = features[:, agent].contiguous(), action[:, agent, : actor.size].contiguous()
            with torch.no_grad():
                batch = AgentBatch(*own, actor(own[0]).log_prob(own[1]), advantage)
            try:
                yield agent, batch
            finally:
                self.publish()
            with torch.no_grad():
                advantage = advantage * batch.ratio(actor)[:, None]

    def fit_critics(self, rollout: Rollout, target: Tensor) -> Diagnostics:
        self.critics.values.update(target)
        columns = rollout.state, rollout.middle, rollout.rate, self.rates(rollout)
        for wanted, state, *interval in self.minibatches(
            self.config.critic_steps, target, *map(rollout.flat, columns)
        ):
            error = (self.critics(state) - wanted) / self.critics.values.std
            report = self.critic_step(error.square().mean(), *interval)
        return report
