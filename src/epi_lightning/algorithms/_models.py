"""The dynamics, cost and constraint that a model-based algorithm differentiates."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._errors import ConfigError
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._base import Algorithm, Diagnostics
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.config._algorithms import ModelBasedConfig
from epi_lightning.networks._cost import LearnedCost
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._dynamics import KnownDynamics, LearnedDynamics

_HUBER = 0.02  # deviations. Nearly an absolute error, which keeps a cost's kinks sharp.


def _offered(term: Callable | None, key: str, known: KnownTerms) -> Callable:
    # Without `observe` there is no task at all: a checkpoint is being opened for its policy.
    if term is None and known.observe is not None:
        raise ConfigError(f"algorithm.{key}=known: this task has no differentiable form of it")
    return term  # type: ignore[return-value]


class Models(nn.Module):
    """Each term is learned from a replay of transitions, or is the task's own."""

    def __init__(self, config: ModelBasedConfig, task: TaskSpec, known: KnownTerms) -> None:
        super().__init__()
        self.config = config
        self.dynamics: LearnedDynamics | KnownDynamics
        if config.dynamics == "known":
            self.dynamics = KnownDynamics(_offered(known.dynamics, "dynamics", known))
        else:
            self.dynamics = LearnedDynamics(task, config.dynamics_hidden, config.activation)
        self.cost: LearnedCost | None = None
        if config.cost == "known":
            self._known_cost = _offered(known.cost, "cost", known)
        else:
            per_agent = config.cost_heads == "per_agent"
            self.cost = LearnedCost(
                task, config.cost_hidden, config.activation, per_agent, known.observe
            )
        self.constraint: Critics | None = None
        self._known_constraint = known.own_constraint
        if config.constraint == "learned" or not task.differentiable_constraint:
            self.constraint = Critics(
                task.constraints, task.state_dim, config.cost_hidden, config.activation
            )

    def add_optimisers(self, algorithm: Algorithm) -> None:
        for name, model in self.named_children():
            if parameters := list(model.parameters()):
                algorithm.add_optimiser(name, parameters, self.config.model_rate)

    def own_constraint(self, states: Tensor) -> Tensor:
        """Constraint i at state i: [..., constraints, d] to [..., constraints]."""
        if self.constraint is None:
            assert self._known_constraint is not None
            return self._known_constraint(states)
        flat = self.constraint.inputs(states).reshape(-1, *states.shape[-2:])
        output = self.constraint.network.each(flat).reshape(states.shape[:-1])
        return self.constraint.values.restore(output)

    def cost_rate(self, middle: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        """[n, ...] each, to [n]."""
        if self.cost is None:
            return self._known_cost(middle, action)
        return self.cost(middle, action, dt)

    def cost_gradients(self, rollout: Rollout) -> tuple[Tensor, Tensor]:
        """The derivatives of l in the middle state and in the action."""
        with torch.enable_grad():
            inputs = [
                x.flatten(0, 1).detach().requires_grad_() for x in (rollout.middle, rollout.action)
            ]
            total = self.cost_rate(inputs[0], inputs[1], rollout.dt.flatten()).sum()
            by_middle, by_action = torch.autograd.grad(total, inputs, materialize_grads=True)
        return by_middle.view_as(rollout.state), by_action.view_as(rollout.action)

    def fit(self, algorithm: Algorithm, rollout: Rollout) -> Diagnostics:
        """Learn from the replay. Errors are relative to each target's deviation."""
        assert algorithm.replay is not None
        columns = (
            rollout.state,
            rollout.action,
            rollout.dt,
            rollout.rate,
            algorithm.charged_rate(rollout),
        )
        fresh = [rollout.flat(column) for column in (*columns, rollout.constraint_at_start)]
        algorithm.replay.extend(rollout.dt.numel(), *fresh)
        config, size, errors = self.config, self.config.minibatch, {}
        steps = max(config.dynamics_steps, config.cost_steps)
        state, action, dt, rate, cost_rate, constraint = algorithm.replay.sample(
            steps * size, algorithm.generator
        )

        def regress(
            name: str, steps: int, predict: Callable, inputs: Tensor, target: Tensor, beta: float
        ) -> Tensor:
            for batch, wanted in zip(inputs.split(size)[:steps], target.split(size), strict=False):
                predicted = predict(batch)
                algorithm.descend(name, functional.smooth_l1_loss(predicted, wanted, beta=beta))
            return (predicted.detach() - wanted).square().mean(0)

        if isinstance(self.dynamics, LearnedDynamics):
            model, used = self.dynamics, slice(config.dynamics_steps * size)
            model.fit_linear(*fresh[:4])
            inputs = state[used], action[used], dt[used]
            squared = regress(
                "dynamics",
                config.dynamics_steps,
                lambda features: model.network(features[None])[0],
                model.features(*inputs),
                model.network_target(*inputs, rate[used]),
                beta=1.0,
            )
            errors["dynamics"] = (squared * (model.leftover / model.rates.std).square()).mean()
        if self.cost is not None:
            used = slice(config.cost_steps * size)
            self.cost.update_normalisers(rollout.flat(rollout.middle), fresh[4])
            middle = state[used] + rate[used] * dt[used, None] / 2
            features = self.cost.features(middle, action[used], dt[used])
            target = self.cost.rates(cost_rate[used])
            errors["cost"] = regress(
                "cost", config.cost_steps, self.cost.normalised, features, target, _HUBER
            )
        if self.constraint is not None:
            learned = self.constraint
            learned.inputs.update(fresh[0])
            learned.values.update(fresh[5])
            errors["constraint"] = regress(
                "constraint",
                config.cost_steps,
                lambda features: learned.network.shared(features)[..., 0],
                learned.inputs(state),
                learned.values(constraint),
                _HUBER,
            ).mean()
        return {f"model/{name}_error": squared.sqrt() for name, squared in errors.items()}
