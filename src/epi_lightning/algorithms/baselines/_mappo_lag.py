"""MAPPO-Lagrangian (Gu et al., 2021): PPO on the return plus a multiple of the violations."""

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import mean_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._gaussian import (
    VIOLATION,
    AgentBatch,
    ConstrainedPolicyGradient,
    clipped_surrogate,
    log_ratio_to_ratio,
)
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.config.schema._baselines import MAPPOLagConfig


class MAPPOLag(ConstrainedPolicyGradient):
    """PPO with a Lagrange multiplier on the time spent in violation."""

    config_class = MAPPOLagConfig
    config: MAPPOLagConfig
    multiplier: Tensor

    def __init__(self, config: MAPPOLagConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        self.register_buffer("multiplier", torch.tensor(config.multiplier * config.safety))
        for agent in range(task.agents):
            self.add_optimiser(f"actor {agent}", self.actor(agent), config.actor_rate)

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        advantage, target = self.advantages(rollout)
        excess, report = self.excess(rollout)
        report |= self.fit_critics(rollout, target)
        advantage = advantage - mean_over_ranks(advantage.mean(0))
        charged = rollout.per_episode(self.rates(rollout)[..., VIOLATION] * rollout.dt)
        in_seconds = (report["safety/episode_cost"] / charged).nan_to_num(1.0, 1.0)
        for agent, own in self.agents_in_turn(rollout, advantage):
            report["loss/actor"] = self.improve(agent, own)
            with torch.no_grad():
                change = (own.ratio(self.actor(agent)) * own.advantage[:, VIOLATION]).mean()
            self.update_multiplier(excess + in_seconds * mean_over_ranks(change))
        return report | {"safety/multiplier": self.multiplier}

    def improve(self, agent: int, own: AgentBatch) -> Tensor:
        config, actor = self.config, self.actor(agent)
        # Each head is in units of its own value's deviation, so λ means the same on any task.
        of_return, of_violation = (own.advantage / self.critics.values.std).unbind(-1)
        combined = of_return + self.safety_ramp() * self.multiplier * of_violation
        combined = combined / (mean_over_ranks(combined.square().mean()).sqrt() + 1e-8)
        for features, action, log_prob, advantage in self.minibatches(
            config.actor_steps, own.features, own.action, own.log_prob, combined
        ):
            distribution = actor(features)
            ratio = log_ratio_to_ratio(distribution.log_prob(action) - log_prob)
            loss = clipped_surrogate(ratio, advantage, config.clip)
            self.descend(
                f"actor {agent}", loss - config.entropy_weight * distribution.entropy().mean()
            )
        return loss.detach()

    def update_multiplier(self, predicted_excess: Tensor) -> None:
        if ramp := self.safety_ramp():
            require_finite({"multiplier's step": predicted_excess})
            rate = self.config.multiplier_rate
            if rate is None:
                rate = self.config.multiplier_gain / self.horizon.episode
            step = ramp * rate / self.task.agents * predicted_excess
            self.multiplier.add_(step).clamp_(min=0)
