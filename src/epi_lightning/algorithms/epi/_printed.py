"""EPI with the paper's equations as printed, slips included, to compare with `epi`."""

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import sum_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._learner import Learner
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.epi._critics import branch_report
from epi_lightning.config.schema._algorithms import PrintedConfig
from epi_lightning.epigraph._outer import branch_gap, optimal_z
from epi_lightning.epigraph._targets import constraint_targets, return_targets
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._policy import SquashedPolicy


class PrintedEPI(Learner):
    """One constraint for the team, a hard switch, and no normalisation."""

    config_class = PrintedConfig
    config: PrintedConfig
    policy: SquashedPolicy
    steps_seen: Tensor

    def __init__(self, config: PrintedConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known)
        inputs = task.state_dim + task.joint_action_dim + 1
        self.policy = SquashedPolicy(task, config.actor_hidden, config.activation)
        self.critics = Critics(2, task.state_dim, config.critic_hidden, config.activation)
        self.dynamics = StackedMLP(
            1, inputs, config.model_hidden, task.state_dim, config.activation
        )
        self.cost = StackedMLP(1, inputs, config.model_hidden, 1, config.activation)
        self.register_buffer("steps_seen", torch.tensor(0))
        self.add_optimiser("actor", self.policy, config.actor_rate)
        self.add_optimiser("critic", self.critics, config.critic_rate)
        self.add_optimiser("dynamics", self.dynamics, config.model_rate)
        self.add_optimiser("cost", self.cost, config.model_rate)

    @property
    def normalises_observations(self) -> bool:
        return False

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        mean = self.policy(step["observation"], step["dt"])
        if self.steps_seen < self.config.exploration_steps:
            action = 2 * torch.rand(mean.shape, generator=self.generator).to(mean) - 1
        else:
            action = mean + self.config.noise * self.normal(mean)
        return {"action": action * self.policy.used, "mean": mean}

    def charged_rate(self, rollout: Rollout) -> Tensor:
        return self.config.cost_scale * (rollout.cost_rate + self.config.cost_shift)

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout, config = self.read(batch), self.config
        self.steps_seen += sum_over_ranks(rollout.valid.sum())
        state, action, dt = map(rollout.flat, (rollout.state, rollout.action, rollout.dt))
        next_state, cost_rate = map(rollout.flat, (rollout.next_state, rollout.charged_rate))
        z, next_z, report = self.outer_step(rollout)

        for *inputs, reached, paid in self.minibatches(
            config.model_steps, state, action, dt, next_state, cost_rate
        ):
            rate, cost = self.models(*inputs)
            missed = inputs[0] + inputs[2][:, None] * rate - reached
            losses = {
                "dynamics": missed.square().sum(-1).mean(),
                "cost": (cost - paid).square().mean(),
            }
            self.descent.step(losses)
            report |= {f"loss/{name}": loss.detach() for name, loss in losses.items()}

        constraint = config.constraint_scale * rollout.flat(rollout.constraint_at_start).amax(-1)
        columns = state, action, dt, z, constraint, next_state, next_z, self.target(rollout, z)
        for minibatch in self.minibatches(config.critic_steps, *columns):
            losses = self.critic_losses(*minibatch)
            weights = config.target_weight, self.residual_weight, config.vgi_weight
            self.descend("critic", torch.stack(list(losses.values())) @ z.new_tensor(weights))
            report |= {name: loss.detach() for name, loss in losses.items()}

        columns_of_actors = rollout.flat(rollout.observation), state, dt, z, constraint
        for seen, x, interval, budget, c in self.minibatches(
            config.actor_steps, *columns_of_actors
        ):
            chosen = self.policy(seen, interval).flatten(1)
            advantage = self.advantage(
                *self.composite(x, budget), *self.models(x, chosen, interval), c
            )
            report["loss/actor"] = self.descend("actor", advantage.mean())
        return report

    @torch.no_grad()
    def outer_step(self, rollout: Rollout) -> tuple[Tensor, Tensor, Diagnostics]:
        config = self.config
        values = self.critics(torch.stack([rollout.state, rollout.next_state])).unbind(-1)
        z, clipped = optimal_z(values[0], values[1], config.z_min, config.z_max)
        z = z + config.z_offset * config.z_max
        gap = branch_gap(values[0], values[1], z)
        report = branch_report(rollout, *(it[0, ..., None] for it in (z, clipped, gap)))
        return rollout.flat(z[0]), rollout.flat(z[1]), report

    def target(self, rollout: Rollout, z: Tensor) -> Tensor:
        """max(running maximum of c, discounted return - z*), to the episode's end."""
        ones = torch.ones_like(rollout.dt)
        cost = rollout.charged_rate * rollout.dt
        # l >= 0, so a free fall would pay.
        at_end = rollout.failed * self.config.z_max + self.config.cost_scale * rollout.final_cost
        returns = return_targets(cost, self.horizon.decay(rollout.dt), at_end, ones, rollout.last)
        worst = constraint_targets(rollout.constraint.amax(-1, keepdim=True), ones, rollout.last)
        overspent = rollout.flat(returns) - z
        if not self.config.safety:
            return overspent
        return overspent.maximum(self.config.constraint_scale * rollout.flat(worst)[:, 0])

    def models(self, state: Tensor, action: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The rate f and the cost l. The network gives the state's increment."""
        inputs = torch.cat([state, action, dt[:, None]], -1)[None]
        return self.dynamics(inputs)[0] / dt[:, None], self.cost(inputs)[0, :, 0]

    def composite(
        self, state: Tensor, z: Tensor, trainable: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Ṽ, its gradient, and χ: whether the return branch is active."""
        value, gradient = self.critics.with_gradient(state, trainable)
        on_return = (branch_gap(value[:, 0], value[:, 1], z) <= 0) | (not self.config.safety)
        return (
            torch.where(on_return, value[:, 0] - z, value[:, 1]),
            torch.where(on_return[:, None], gradient[:, 0], gradient[:, 1]),
            on_return,
        )

    def advantage(
        self,
        value: Tensor,
        gradient: Tensor,
        on_return: Tensor,
        rate: Tensor,
        cost: Tensor,
        c: Tensor,
    ) -> Tensor:
        hamiltonian = (
            (gradient * rate).sum(-1) + on_return * cost + self.horizon.log_discount * value
        )
        return hamiltonian.maximum(c - value) if self.config.safety else hamiltonian

    def team_constraint(self, state: Tensor) -> Tensor:
        if self.known.own_constraint is None:
            return state.new_zeros(len(state))  # no gradient to be had
        copies = state[:, None].expand(-1, self.task.constraints, -1)
        return self.config.constraint_scale * self.known.own_constraint(copies).amax(-1)

    def critic_losses(
        self,
        state: Tensor,
        action: Tensor,
        dt: Tensor,
        z: Tensor,
        constraint: Tensor,
        next_state: Tensor,
        next_z: Tensor,
        target: Tensor,
    ) -> dict[str, Tensor]:
        value, gradient, on_return = self.composite(state, z, trainable=True)
        _, next_gradient, _ = self.composite(next_state, next_z)
        x = state.detach().requires_grad_()
        rate, cost = self.models(x, action, dt)
        local = torch.where(on_return, cost, self.team_constraint(x)) * dt
        carried = (self.horizon.log_discount * dt).exp() * (next_gradient * rate).sum(-1)
        (wanted_gradient,) = torch.autograd.grad((local + carried).sum(), x)
        residual = self.advantage(
            value, gradient, on_return, rate.detach(), cost.detach(), constraint
        )
        return {
            "loss/target": (value - target).square().mean(),
            "loss/residual": residual.square().mean(),
            "loss/vgi": (gradient - wanted_gradient).square().sum(-1).mean(),
        }
