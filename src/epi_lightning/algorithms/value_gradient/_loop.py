"""Costates carried back through all that lies between a state and the control that answers it.

On an ideal plant that is the policy's Jacobian. Here it may also be the actors' memory, the bounds
on an action's rate, the actuators' delay and gain, and the controls that the state holds.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._spec import TaskSpec
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.networks._feedback import action_slopes, observation_jacobian
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy


class Loop:
    """An `epigraph.Feedback`, for one pass backwards through a rollout.

    Within it, gradients are [episodes, agents, heads, size].
    """

    def __init__(
        self,
        rollout: Rollout,
        task: TaskSpec,
        policy: Policy,
        observe: Callable[[Tensor], Tensor],
        share: float,
    ) -> None:
        self._rollout, self._task, shape = rollout, task, rollout.dt.shape
        seen, dt = rollout.observation.flatten(0, 1), rollout.decision_dt.flatten()
        slopes = action_slopes(policy, seen, dt).permute(1, 2, 0, 3).unflatten(0, shape)
        self._gain = share * rollout.free[..., None] * slopes
        self._sensing = observation_jacobian(observe, rollout.state)
        self._waiting: Tensor | None = None  # the gradients in the actions still on their way
        self._memory = policy if isinstance(policy, RememberingPolicy) else None
        self._remembered: tuple[Tensor, Tensor] | None = None  # in the last signals; in the filters
        if self._memory:
            elapsed = rollout.observation[..., task.observation_dim, None]
            self._kept = self._memory.kept_share(elapsed)[:, :, :, None]
            self._taken = 1 - self._kept
            self._slewing = (~rollout.free & (rollout.commanded.abs() < 1))[:, :, :, None]
        if task.held_controls:
            self._to_action = policy.used.new_zeros(sum(task.action_sizes), task.joint_action_dim)
            halves = (torch.tensor(task.control_high) - torch.tensor(task.control_low)) / 2
            self._to_action[:, policy.used.flatten() > 0] = halves.diag().to(policy.used)

    def __call__(
        self, step: int, by_state: Tensor, by_applied: Tensor, carried: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self._task.held_controls:
            by_state, by_applied = self._through_held(by_state, by_applied)
        by_action = by_applied.unflatten(-1, (self._task.agents, -1)).transpose(1, 2)
        carried = carried[:, None]
        if self._rollout.shares is not None:
            by_action = self._through_actuators(step, by_action, carried)
        if self._memory:
            by_action, by_seen = self._through_memory(step, self._memory, by_action, carried)
        else:
            by_seen = by_action @ self._gain[step]
        by_state = by_state + by_seen.transpose(1, 2).flatten(2) @ self._sensing[step]
        return by_state, by_action.transpose(1, 2).flatten(2)

    def _through_held(self, by_state: Tensor, by_applied: Tensor) -> tuple[Tensor, Tensor]:
        """As an interval begins, the acting control becomes the previous one."""
        count, held = len(self._to_action), self._task.held_controls
        rest, acting, previous = by_state.split(
            [by_state.shape[-1] - held, count, held - count], -1
        )
        before = functional.pad(torch.cat([rest, previous], -1), (0, count))
        return before, by_applied + acting @ self._to_action

    def _through_actuators(self, step: int, by_applied: Tensor, carried: Tensor) -> Tensor:
        rollout = self._rollout
        assert rollout.shares is not None and rollout.gain is not None
        by_lag = rollout.shares[step].T[..., None, None, None] * (
            by_applied * rollout.gain[step, :, :, None]
        )
        if self._waiting is not None:
            by_lag[:-1].addcmul_(self._waiting, carried)
        self._waiting = by_lag[1:]
        return by_lag[0]

    def _through_memory(
        self, step: int, memory: RememberingPolicy, by_action: Tensor, carried: Tensor
    ) -> tuple[Tensor, Tensor]:
        size, filtered = memory.observation_dim, memory.filtered
        if self._remembered:
            by_signals, by_filters = self._remembered
            by_signals = by_signals * carried
            by_action = by_action + by_signals[..., filtered:]
        by_seen = by_action @ self._gain[step]
        by_past = by_seen[..., size + 1 :].unflatten(-1, memory.past_shape)
        by_seen[..., :filtered] -= by_past[..., :filtered].sum(-2)
        if self._remembered:
            by_seen[..., :filtered] += by_signals[..., :filtered]
            by_past = by_past.addcmul(by_filters, carried[..., None])
        if memory.limits_rates:  # an action at such a bound moves with the last one
            by_past[..., 0, filtered:] += by_action * self._slewing[step]
        self._remembered = (by_past * self._taken[step]).sum(-2), by_past * self._kept[step]
        return by_action, by_seen[..., :size]
