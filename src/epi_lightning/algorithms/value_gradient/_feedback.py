"""How the next control answers the state, for costates through the closed loop.

On an ideal plant that is the policy's Jacobian. Otherwise the loop has a state of its own: the
actors' memory, the bounds on their rates, the actuators' delay and gain, and held controls.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.epigraph._costates import Feedback
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy

Observe = Callable[[Tensor], Tensor]


def feedback(
    rollout: Rollout, task: Problem, policy: Policy, observe: Observe, share: float
) -> Tensor | Feedback:
    """∂π/∂x [steps, episodes, actions, d], which is 0 where the action was clipped, or a loop."""
    if isinstance(policy, RememberingPolicy) or task.held_controls or rollout.shares is not None:
        return DynamicFeedback(rollout, task, policy, observe, share)
    columns = rollout.state, rollout.decision_dt, rollout.observation
    gain = policy_jacobian(policy, observe, *(it.flatten(0, 1) for it in columns))
    return share * rollout.free.flatten(-2)[..., None] * gain.unflatten(0, rollout.dt.shape)


def _constant_jacobian(observe: Observe, state: Tensor) -> Tensor | None:
    """∂o/∂x [d, agents, obs] if observations are affine across this batch, as most are."""
    observation = observe(state).detach()
    steps = state.std(0, correction=0) + 1e-3 * state[0].abs()
    steps = steps.where(steps > 0, 1.0)
    jacobian = (observe(state[0] + steps.diag()) - observation[0]) / steps[:, None, None]
    moved = observation - observation[0]
    missed = ((state - state[0]) @ jacobian.flatten(1)).view_as(moved) - moved
    return jacobian if (missed.abs().amax(0) <= 1e-3 * moved.abs().amax(0)).all() else None


def _action_slopes(policy: Policy, seen: Tensor, dt: Tensor) -> Tensor:
    """Of each agent's mean in what it has `seen`, [action_dim, batch, agents, size]."""
    with torch.enable_grad():
        seen = seen.detach().contiguous().requires_grad_()
        parts = policy.mean(policy.features(seen, dt)).unbind(-1)
        return torch.stack(
            [torch.autograd.grad(it.sum(), seen, retain_graph=True)[0] for it in parts]
        )


def _observation_jacobian(observe: Observe, state: Tensor) -> Tensor:
    """∂o/∂x along a rollout: for each step, [agents * obs, d] or one such for each episode."""
    flat = state.flatten(0, 1).detach()
    if (constant := _constant_jacobian(observe, flat)) is not None:
        return constant.flatten(1).T.expand(len(state), -1, -1)
    with torch.enable_grad():
        entries = observe(flat.requires_grad_()).flatten(1).sum(0)
        rows = [torch.autograd.grad(entry, flat, retain_graph=True)[0] for entry in entries]
    return torch.stack(rows, 1).unflatten(0, state.shape[:2])


def policy_jacobian(
    policy: Policy, observe: Observe, state: Tensor, dt: Tensor, seen: Tensor
) -> Tensor:
    """∂mean/∂x, [batch, agents * action_dim, d]. What was `seen` includes the sensors' errors."""
    slopes, state = _action_slopes(policy, seen, dt), state.detach()
    if (constant := _constant_jacobian(observe, state)) is not None:
        return torch.einsum("anio,dio->niad", slopes, constant).flatten(1, 2)
    with torch.enable_grad():
        observation = observe(state.requires_grad_())
        rows = [
            torch.autograd.grad(observation, state, slope * only, retain_graph=True)[0]
            for only in torch.eye(seen.shape[1], device=state.device)[:, :, None]
            for slope in slopes
        ]
    return torch.stack(rows, 1)


def _episodes_last(values: Tensor) -> Tensor:
    """[steps, episodes, ...] to [steps, ..., episodes]."""
    return values.movedim(1, -1).contiguous()


class DynamicFeedback:
    """An `epigraph.Feedback`, for one pass backwards through a rollout.

    Within it, gradients are [heads, agents, size, episodes], since only a long last axis is fast.
    """

    def __init__(
        self, rollout: Rollout, task: Problem, policy: Policy, observe: Observe, share: float
    ) -> None:
        self._task, self._free = task, share * _episodes_last(rollout.free)
        self._sensing = _observation_jacobian(observe, rollout.state)
        self._memory = policy if isinstance(policy, RememberingPolicy) else None
        if self._memory:
            slopes = self._memory.slopes(rollout.features(policy))
            self._free *= policy.used[..., None]
            elapsed = rollout.observation[..., task.observation_dim, None]
            self._kept = _episodes_last(self._memory.kept_share(elapsed))
            self._slewing = _episodes_last(~rollout.free & (rollout.commanded.abs() < 1))
        else:
            seen = rollout.observation.flatten(0, 1), rollout.decision_dt.flatten()
            slopes = _action_slopes(policy, *seen).permute(0, 2, 3, 1)
        self._slopes = slopes.unflatten(-1, rollout.dt.shape).movedim(-2, 0)
        self._remembered: tuple[Tensor, Tensor] | None = None  # in the last signals; in the filters

        self._delivery = [
            _episodes_last(it) for it in (rollout.shares, rollout.gain) if it is not None
        ]
        self._waiting: Tensor | None = None  # the gradients in the actions still on their way
        if task.held_controls:
            self._to_action = policy.used.new_zeros(sum(task.action_sizes), task.joint_action_dim)
            halves = (torch.tensor(task.control_high) - torch.tensor(task.control_low)) / 2
            self._to_action[:, policy.used.flatten() > 0] = halves.diag().to(policy.used)

    def __call__(
        self, step: int, by_state: Tensor, by_applied: Tensor, carried: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self._task.held_controls:
            by_state, by_applied = self._through_held(by_state, by_applied)
        by_action = by_applied.movedim(0, -1).contiguous().unflatten(1, (self._task.agents, -1))
        carried = carried.movedim(0, -1).contiguous()[:, None]
        if self._delivery:
            by_action = self._through_actuators(step, by_action, carried)
        if self._memory:
            by_action, by_seen = self._through_memory(step, self._memory, by_action, carried)
        else:
            by_seen = self._through_actors(step, by_action)
        by_seen, sensing = by_seen.flatten(1, 2), self._sensing[step]
        if sensing.ndim == 2:  # the same in every episode
            through = (sensing.T @ by_seen).movedim(-1, 0)
        else:
            through = by_seen.movedim(-1, 0) @ sensing
        return by_state + through, by_action.flatten(1, 2).movedim(-1, 0)

    def _through_held(self, by_state: Tensor, by_applied: Tensor) -> tuple[Tensor, Tensor]:
        """As an interval begins, the acting control becomes the previous one."""
        count, held = len(self._to_action), self._task.held_controls
        sizes = [by_state.shape[-1] - held, count, held - count]
        rest, acting, previous = by_state.split(sizes, -1)
        before = functional.pad(torch.cat([rest, previous], -1), (0, count))
        return before, by_applied + acting @ self._to_action

    def _through_actuators(self, step: int, by_applied: Tensor, carried: Tensor) -> Tensor:
        shares, gain = self._delivery
        by_lag = shares[step, :, None, None, None] * (by_applied * gain[step])
        if self._waiting is not None:
            by_lag[:-1].addcmul_(self._waiting, carried)
        self._waiting = by_lag[1:]
        return by_lag[0]

    def _through_actors(self, step: int, by_action: Tensor) -> Tensor:
        outputs = (by_action * self._free[step]).split(1, 2)
        by_seen = outputs[0] * self._slopes[step, 0]
        for index in range(1, len(outputs)):
            by_seen.addcmul_(outputs[index], self._slopes[step, index])
        return by_seen

    def _through_memory(
        self, step: int, memory: RememberingPolicy, by_action: Tensor, carried: Tensor
    ) -> tuple[Tensor, Tensor]:
        size, filtered = memory.observation_dim, memory.filtered
        if self._remembered:
            by_signals, by_filters = self._remembered
            by_signals *= carried
            by_action = by_action + by_signals[:, :, filtered:]
        by_inputs = self._through_actors(step, by_action)
        by_seen = by_inputs[:, :, :size]
        by_past = by_inputs[:, :, size + 1 :].unflatten(2, memory.past_shape)
        by_seen[:, :, :filtered] -= by_past[:, :, :, :filtered].sum(2)
        if self._remembered:
            by_seen[:, :, :filtered] += by_signals[:, :, :filtered]
            by_past.addcmul_(by_filters, carried[:, None])
        if memory.limits_rates:  # an action at such a bound moves with the last one
            by_past[:, :, 0, filtered:] += by_action * self._slewing[step]
        self._remembered = by_past.sum(2) - by_past.mul_(self._kept[step]).sum(2), by_past
        return by_action, by_seen
