"""The dynamics, cost and constraint that a model-based algorithm differentiates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._distributed import max_then
from epi_lightning._errors import ConfigError
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Diagnostics, Losses
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import ModelBasedConfig
from epi_lightning.dynamics._known import KnownDynamics, known_dynamics
from epi_lightning.epigraph._costates import Feedback, Stage, costates
from epi_lightning.epigraph._path import Handicap, Path, Peak, worst_on_path
from epi_lightning.networks._cost import LearnedCost
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._dynamics import LearnedDynamics

_HUBER = 0.02  # deviations. Nearly an absolute error, which keeps a cost's kinks sharp.
# An environment may have rare impacts. Fitted by squares, they give f steep slopes everywhere.
_HUBER_WITH_IMPACTS = 0.05
_ERROR_STRIDE = 7
_GAUSS_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_MOST_BEND = 3.0  # deviations of the state


def _uses_known(config: ModelBasedConfig, key: str, offered: bool, known: KnownTerms) -> bool:
    if (choice := getattr(config, key)) == "known" and getattr(known, key) is None:
        raise ConfigError(f"algorithm.{key}=known: this task has no differentiable form of it")
    return choice == "known" or (choice == "auto" and offered)


def _relative_error(found: Tensor, seen: Tensor) -> Tensor:
    errors = (found - seen) / seen.std(0, correction=0)
    return errors.nan_to_num(0.0, 0.0, 0.0).double().square().mean().sqrt()


class Transitions(NamedTuple):
    """What the models learn from, [n, ...] each."""

    state: Tensor
    action: Tensor
    dt: Tensor
    rate: Tensor
    cost_rate: Tensor
    constraint: Tensor  # at `state`

    def first(self, count: int) -> "Transitions":
        return Transitions(*(column[:count] for column in self))

    @property
    def middle(self) -> Tensor:
        return self.state + self.rate * self.dt[:, None] / 2


class Models(nn.Module):
    """Each term is learned from a replay of transitions, or is the task's own."""

    graded: Tensor | None  # whether each learned c has taken more than two values

    def __init__(self, config: ModelBasedConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__()
        self.config, self.task, self.known = config, task, known
        self.dynamics: LearnedDynamics | KnownDynamics
        if _uses_known(config, "dynamics", task.offers_dynamics, known):
            self.dynamics = known_dynamics(task, known)
        else:
            self.dynamics = LearnedDynamics(task, config.dynamics_hidden, config.activation)
        self.cost: LearnedCost | None = None
        if not _uses_known(config, "cost", task.offers_cost, known):
            observe = known.observe if config.cost_heads == "per_agent" else None
            self.cost = LearnedCost(task, config.cost_hidden, config.activation, observe)
        self.learns_dynamics = isinstance(self.dynamics, LearnedDynamics)
        self.constraint: Critics | None = None
        if config.constraint == "learned" or not task.differentiable_constraint:
            self.constraint = Critics(
                task.constraints, task.state_dim, config.cost_hidden, config.activation
            )
        unseen = torch.zeros(task.constraints, dtype=torch.bool)
        self.register_buffer("graded", None if self.constraint is None else unseen)

    @property
    def has_indicator(self) -> bool:
        """Whether some c, so far, tells only safe from unsafe."""
        return self.graded is not None and not self.graded.all()

    def learned(self) -> dict[str, nn.Module]:
        return dict(self.named_children())

    def transitions(self, rollout: Rollout) -> Transitions:
        motion = rollout.state, rollout.applied, rollout.dt, rollout.rate
        columns = *motion, rollout.charged_rate, rollout.constraint_at_start
        return Transitions(*map(rollout.flat, columns))

    def costates(
        self,
        rollout: Rollout,
        stage: Stage,
        next_gradient: Tensor,
        trace: Tensor,
        feedback: Tensor | Feedback,
        limit: Tensor,
        state_unit: Tensor,
        rows: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Every head's costate and ∂H/∂u, carried back through f."""
        motion = rollout.state, rollout.next_state, rollout.applied, rollout.dt
        pull_back = self.dynamics.linearise(*motion, state_unit)
        return costates(stage, pull_back, rollout.dt, next_gradient, trace, feedback, limit, rows)

    def by_own_action(self, rollout: Rollout, gradient: Tensor) -> Tensor:
        """A weighted sum of the ∂H/∂u of `costates`, as a gradient in `rollout.action`."""
        return gradient

    @torch.no_grad()
    def path(self, rollout: Rollout, state_unit: Tensor) -> Path:
        """Through each interval. A learned f knows only its ends."""
        ends = rollout.state, rollout.next_state
        if self.task.discrete:
            return Path.straight(rollout.next_state, rollout.next_state)
        if isinstance(self.dynamics, LearnedDynamics):
            return Path.straight(*ends)
        first, last = (
            self.dynamics.f(end, rollout.applied) * rollout.dt[..., None] for end in ends
        )
        return Path.with_tangents(*ends, first, last, _MOST_BEND * state_unit)

    def peak(
        self, rollout: Rollout, state_unit: Tensor, handicap: Handicap = lambda share: 0.0
    ) -> Peak:
        """Where in each interval each c is worst. A final one has a slope at the end alone."""
        sparse = self.known.sparse_constraint if self.constraint is None else None
        own = (sparse and sparse()) or self.own_constraint
        peak = worst_on_path(self.constraints, own, self.path(rollout, state_unit), handicap)
        if self.task.discrete:
            peak.share.fill_(1.0)
        if finals := self.task.final_constraints:
            reached = rollout.next_state[rollout.ended]
            at_ends = worst_on_path(self.constraints, own, Path.straight(reached, reached))
            peak.value[..., -finals:], peak.share[..., -finals:] = -torch.inf, 1.0
            first = int(peak.gradient.rows.searchsorted(self.task.constraints - finals))
            of_finals = peak.gradient.values[..., first:].zero_()
            of_finals[rollout.ended] = at_ends.gradient.values[:, first:]
        return peak

    def constraints(self, state: Tensor) -> Tensor:
        """[..., d] to [..., constraints]."""
        every = self.constraint or self.known.constraint
        assert every is not None
        return every(state)

    def own_constraint(self, states: Tensor) -> Tensor:
        """Constraint i at state i: [..., constraints, d] to [..., constraints]."""
        if self.constraint is None:
            assert self.known.own_constraint is not None
            return self.known.own_constraint(states)
        flat = self.constraint.inputs(states).reshape(-1, *states.shape[-2:])
        output = self.constraint.network.each(flat).reshape(states.shape[:-1])
        return self.constraint.values.restore(output)

    def cost_rate(self, middle: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        """[n, ...] each, to [n]."""
        if self.cost is None:
            assert self.known.cost is not None
            return self.known.cost(middle, action)
        return self.cost(middle, action, dt)

    @property
    def cost_shares(self) -> tuple[float, ...]:
        """Where in an interval l is read. The middle alone is blind to a swing to and fro."""
        if self.cost is not None or self.task.team:
            return (0.5,)
        return (0.0,) if self.task.discrete else _GAUSS_POINTS

    def cost_gradients(self, rollout: Rollout, share: float) -> tuple[Tensor, Tensor]:
        """The derivatives of l in the state and in the action, at that share of each interval."""
        at = rollout.state.lerp(rollout.next_state, share)
        with torch.enable_grad():
            inputs = [x.flatten(0, 1).detach().requires_grad_() for x in (at, rollout.applied)]
            total = self.cost_rate(inputs[0], inputs[1], rollout.dt.flatten()).sum()
            by_middle, by_action = torch.autograd.grad(total, inputs, materialize_grads=True)
        return by_middle.view_as(rollout.state), by_action.view_as(rollout.applied)

    @torch.no_grad()
    def known_errors(self, fresh: Transitions) -> Diagnostics:
        """How far the task's own terms, taken at an interval's middle, are from its means."""
        some = Transitions(*(column[::_ERROR_STRIDE] for column in fresh))
        pairs, at = {}, some.state if self.task.discrete else some.middle
        if isinstance(self.dynamics, KnownDynamics):
            pairs["dynamics"] = self.dynamics.f(at, some.action), some.rate
        if self.cost is None:
            pairs["cost"] = self.cost_rate(at, some.action, some.dt), some.cost_rate
        return {f"model/{name}_error": _relative_error(*pair) for name, pair in pairs.items()}

    def measure(self, fresh: Transitions) -> None:
        """Take a batch into the running statistics."""
        if isinstance(self.dynamics, LearnedDynamics):
            self.dynamics.measure(*fresh[:4])
        if self.cost is not None:
            self.cost.update_normalisers(fresh.middle, fresh.cost_rate)
        if self.constraint is not None:
            self.constraint.inputs.update(fresh.state)
            self.constraint.values.update(fresh.constraint)
        if (graded := self.graded) is not None and self.has_indicator:
            levels = 1 + fresh.constraint.sort(0).values.diff(dim=0).count_nonzero(0)
            max_then(levels.float(), lambda most: graded.logical_or_(most > 2))

    @property
    def rows_needed(self) -> int:
        return max(self.config.dynamics_steps, self.config.cost_steps) * self.config.minibatch

    def losses(self, fresh: Transitions, drawn: Transitions) -> dict[str, Losses]:
        """For each learned model, from the batch and `rows_needed` remembered transitions."""
        config, losses = self.config, {}
        if isinstance(self.dynamics, LearnedDynamics):
            model = self.dynamics
            model.fit_linear(*fresh[:4])
            used = drawn.first(config.dynamics_steps * config.minibatch)
            losses["dynamics"] = self._regress(
                "dynamics",
                lambda features: model.network(features[None])[0],
                model.features(*used[:3]),
                model.network_target(*used[:4]),
                beta=_HUBER_WITH_IMPACTS if self.task.gives_only_rewards else 1.0,
                unit=model.leftover / model.rates.std,
            )
        used = drawn.first(config.cost_steps * config.minibatch)
        if self.cost is not None:
            features = self.cost.features(used.middle, used.action, used.dt)
            target = self.cost.rates(used.cost_rate)
            losses["cost"] = self._regress("cost", self.cost.normalised, features, target)
        if (learned := self.constraint) is not None:
            losses["constraint"] = self._regress(
                "constraint",
                lambda features: learned.network.shared(features)[..., 0],
                learned.inputs(used.state),
                learned.values(used.constraint),
            )
        return losses

    def _regress(
        self,
        name: str,
        predict: Callable[[Tensor], Tensor],
        inputs: Tensor,
        target: Tensor,
        beta: float = _HUBER,
        unit: Tensor | float = 1.0,
    ) -> Losses:
        """`unit` is the target's, as a share of the modelled quantity's deviation."""
        size = self.config.minibatch
        for batch, wanted in zip(inputs.split(size), target.split(size), strict=True):
            predicted = predict(batch)
            yield functional.smooth_l1_loss(predicted, wanted, beta=beta)
        error = unit * (predicted.detach() - wanted)
        return {f"model/{name}_error": error.square().mean().sqrt()}
