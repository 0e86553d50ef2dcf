"""Costates carried back through all that lies between a state and the control that answers it.

On an ideal plant that is the policy's Jacobian. Here it may also be the actors' memory, the bounds
on an action's rate, the actuators' delay and gain, and the controls that the state holds.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.networks._feedback import action_slopes, observation_jacobian
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy


def _episodes_last(values: Tensor) -> Tensor:
    """[steps, episodes, ...] to [steps, ..., episodes]."""
    return values.movedim(1, -1).contiguous()


class Loop:
    """An `epigraph.Feedback`, for one pass backwards through a rollout.

    Within it, gradients are [heads, agents, size, episodes], since only a long last axis is fast.
    """

    def __init__(
        self,
        rollout: Rollout,
        task: Problem,
        policy: Policy,
        observe: Callable[[Tensor], Tensor],
        share: float,
    ) -> None:
        self._task, self._free = task, share * _episodes_last(rollout.free)
        self._sensing = observation_jacobian(observe, rollout.state)
        self._memory = policy if isinstance(policy, RememberingPolicy) else None
        if self._memory:
            slopes = self._memory.slopes(rollout.features(policy))
            self._free *= policy.used[..., None]
            elapsed = rollout.observation[..., task.observation_dim, None]
            self._kept = _episodes_last(self._memory.kept_share(elapsed))
            self._slewing = _episodes_last(~rollout.free & (rollout.commanded.abs() < 1))
        else:
            seen = rollout.observation.flatten(0, 1), rollout.decision_dt.flatten()
            slopes = action_slopes(policy, *seen).permute(0, 2, 3, 1)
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
