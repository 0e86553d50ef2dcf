"""How the next control answers the state, for costates through the closed loop.

On an ideal plant that is the policy's Jacobian. Otherwise the loop also has a state of its own: the
actors' memory, the bounds on their rates, the actuators' delay and gain, and held controls.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from epi_lightning._actors import FEATURE_LIMIT
from epi_lightning._compiled import compiled
from epi_lightning._problem import Problem, Slopes
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._actors import plain_layers
from epi_lightning.epigraph._costates import Feedback
from epi_lightning.epigraph._lanes import add_product, as_array, episodes_last, every_entry
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._passes import jacobian
from epi_lightning.networks._policy import Policy

Observe = Callable[[Tensor], Tensor]

_CACHED = 2**15  # numbers in a layer's slopes, for as many steps as are worked out at once


def feedback(
    rollout: Rollout, task: Problem, policy: Policy, observe: Observe, share: float
) -> Tensor | Feedback:
    """A loop, or ∂π/∂x [steps, episodes, actions, d], which is 0 where the action was clipped."""
    remembers = isinstance(policy, RememberingPolicy)
    sensing = None if task.team else _constant_sensing(observe, rollout.state)
    if sensing or remembers or task.held_controls or rollout.shares is not None:
        sensing = sensing or _varying_sensing(observe, rollout.state)
        return DynamicFeedback(rollout, task, policy, sensing, share)
    columns = rollout.state, rollout.decision_dt, rollout.observation
    gain = policy_jacobian(policy, observe, *(it.flatten(0, 1) for it in columns))
    return share * rollout.free.flatten(-2)[..., None] * gain.unflatten(0, rollout.dt.shape)


def _constant_jacobian(observe: Observe, state: Tensor) -> Tensor | None:
    """∂o/∂x [d, agents, obs] if observations are affine across this batch, as most are."""
    observation = observe(state).detach()
    offsets = state - state[0]
    steps = offsets.abs().mean(0) + 1e-3 * state[0].abs()
    steps = steps.where(steps > 0, 1.0)
    slopes = (observe(state[0] + steps.diag()) - observation[0]) / steps[:, None, None]
    moved = observation - observation[0]
    missed = torch.addmm(moved.flatten(1), offsets, slopes.flatten(1), beta=-1).view_as(moved)
    return slopes if (missed.abs_().amax(0) <= 1e-3 * moved.abs_().amax(0)).all() else None


def _action_slopes(policy: Policy, seen: Tensor, dt: Tensor) -> Tensor:
    """Of each agent's mean in what it has `seen`, [action_dim, batch, agents, size]."""
    with torch.enable_grad():
        seen = seen.detach().contiguous().requires_grad_()
        parts = policy.mean(policy.features(seen, dt)).unbind(-1)
        return torch.stack(
            [torch.autograd.grad(it.sum(), seen, retain_graph=True)[0] for it in parts]
        )


def _constant_sensing(observe: Observe, state: Tensor) -> Slopes | None:
    """∂o/∂x along a rollout, if it is the same everywhere. Its rows are [agents * obs]."""
    if (constant := _constant_jacobian(observe, state.flatten(0, 1).detach())) is None:
        return None
    matrix = constant.flatten(1).T
    rows, columns = map(as_array, matrix.nonzero(as_tuple=True))
    return Slopes(rows, columns, matrix[rows, columns].expand(1, state.shape[1], -1))


def _varying_sensing(observe: Observe, state: Tensor) -> Slopes:
    flat = state.flatten(0, 1).detach()
    with torch.enable_grad():
        entries = observe(flat.requires_grad_()).flatten(1).sum(0)
        rows = [torch.autograd.grad(entry, flat, retain_graph=True)[0] for entry in entries]
    values = torch.cat(rows, 1).unflatten(0, state.shape[:2])
    return Slopes(*every_entry(len(rows), flat.shape[1]), values)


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


def _slopes_backwards(rollout: Rollout, policy: Policy) -> Iterator[np.ndarray]:
    """Of each mean in what was seen, [action_dim, agents, size, episodes], from the last step."""
    if not (layers := plain_layers(policy)):
        seen = rollout.observation.flatten(0, 1), rollout.decision_dt.flatten()
        whole = _action_slopes(policy, *seen).transpose(0, 1).unflatten(0, rollout.dt.shape)
        yield from episodes_last(whole)[::-1]
        return
    features = as_array(rollout.features(policy).unflatten(0, rollout.dt.shape))
    first = layers[0][0][:, :-1] / as_array(policy.normaliser.std)[..., None]
    count = 1 + _CACHED // (rollout.sample[0].numel() * max(first.shape[1:]))
    for end in range(len(features), 0, -count):
        some = features[max(0, end - count) : end]
        inputs = some.transpose(0, 2, 3, 1)
        slopes = jacobian(layers, inputs, policy.network.activation == "silu", first)
        if (clipped := np.flatnonzero(np.abs(some) == FEATURE_LIMIT)).size:
            places = np.array(np.unravel_index(clipped, some.shape))
            step, episode, agent, column = places[:, places[-1] < first.shape[1]]
            slopes[step, :, agent, column, episode] = 0
        yield from slopes[::-1]


@compiled
def _through_actors(
    by_mean: np.ndarray,
    slopes: np.ndarray,
    carried: np.ndarray,
    kept: np.ndarray,
    by_filters: np.ndarray,
    by_signals: np.ndarray,
    by_seen: np.ndarray,
    by_input: np.ndarray,
) -> None:
    """Find `by_seen`, and take the gradients in the memory one decision back.

    An actor's inputs are its observation, the elapsed time, and each filter of each signal less
    what is observed of it. The signals are the observation, if it is filtered, and the action.
    """
    agents, size, heads, episodes = by_seen.shape
    filters, signals, actions = by_filters.shape[1], by_filters.shape[2], len(slopes)
    filtered = signals - actions
    for agent in range(agents):
        for column in range(slopes.shape[2]):
            row, signal = divmod(column - size - 1, max(signals, 1))
            for head in range(heads):
                for at in range(episodes):
                    by_input[at] = by_mean[agent, 0, head, at] * slopes[0, agent, column, at]
                for act in range(1, actions):
                    for at in range(episodes):
                        by_input[at] += (
                            by_mean[agent, act, head, at] * slopes[act, agent, column, at]
                        )
                if column < size:
                    for at in range(episodes):
                        by_seen[agent, column, head, at] = by_input[at]
                elif 0 <= row < filters:
                    if signal < filtered:
                        for at in range(episodes):
                            by_seen[agent, signal, head, at] -= by_input[at]
                    for at in range(episodes):
                        past = by_filters[agent, row, signal, head, at]
                        past = by_input[at] + carried[head, at] * past
                        held = past * kept[agent, row, at]
                        by_filters[agent, row, signal, head, at] = held
                        by_signals[agent, signal, head, at] += past - held


class DynamicFeedback:
    """An `epigraph.Feedback`, for one pass backwards through a rollout.

    Within it, gradients are [agents, size, heads, episodes].
    """

    def __init__(
        self, rollout: Rollout, task: Problem, policy: Policy, sensing: Slopes, share: float
    ) -> None:
        self._task, self._slopes = task, _slopes_backwards(rollout, policy)
        self._free = episodes_last(share * policy.used * rollout.free)[..., None, :]
        self._sensing = sensing.rows, sensing.columns, episodes_last(sensing.values)
        self._memory = policy if isinstance(policy, RememberingPolicy) else None
        self._kept = np.zeros((len(rollout.dt), 0, 0, 0), self._free.dtype)
        if self._memory:
            elapsed = rollout.observation[..., task.observation_dim, None]
            self._kept = episodes_last(self._memory.kept_share(elapsed)[..., 0])
            self._slewing = episodes_last(~rollout.free & (rollout.commanded.abs() < 1))
        self._remembered: tuple[np.ndarray, ...] = ()  # in the filters; in the last signals

        self._delivery = [
            episodes_last(it) for it in (rollout.shares, rollout.gain) if it is not None
        ]
        self._waiting: np.ndarray | None = None  # the gradients in the actions still on their way
        if task.held_controls:
            self._used = np.flatnonzero(as_array(policy.used))
            self._halves = np.subtract(task.control_high, task.control_low)[:, None, None] / 2

    def __call__(
        self, step: int, by_state: np.ndarray, by_applied: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._task.held_controls:
            self._through_held(by_state, by_applied)
        by_action = by_applied.reshape(self._task.agents, -1, *carried.shape)
        if self._delivery:
            by_action = self._through_actuators(step, by_action, carried)
        by_seen = self._through_policy(step, by_action, carried).reshape(-1, *carried.shape)
        rows, columns, values = self._sensing
        add_product(rows, columns, values[step % len(values)], by_seen, by_state)
        return by_state, by_action.reshape(by_applied.shape)

    def _through_held(self, by_state: np.ndarray, by_applied: np.ndarray) -> None:
        """As an interval begins, the acting control becomes the previous one."""
        count, held = len(self._used), by_state[-self._task.held_controls :]
        by_applied[self._used] += self._halves * held[:count]
        held[:-count] = held[count:]
        held[-count:] = 0

    def _through_actuators(
        self, step: int, by_applied: np.ndarray, carried: np.ndarray
    ) -> np.ndarray:
        shares, gain = self._delivery
        by_lag = shares[step, :, None, None, None] * (by_applied * gain[step, :, :, None])
        if self._waiting is not None:
            by_lag[:-1] += self._waiting * carried
        self._waiting = by_lag[1:]
        return by_lag[0]

    def _through_policy(self, step: int, by_action: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """The gradient in the observation. `by_action` gains what passes through the memory."""
        memory, agents, kind = self._memory, self._task.agents, carried.dtype
        filters, signals = memory.past_shape if memory else (0, 0)
        by_signals = np.zeros((agents, signals, *carried.shape), kind)
        if not self._remembered:
            by_filters = np.zeros((agents, filters, signals, *carried.shape), kind)
            self._remembered = by_filters, by_signals
        by_filters, later = self._remembered
        if memory:
            later = later * carried
            by_action += later[:, memory.filtered :]
        by_seen = np.empty((agents, self._task.observation_dim, *carried.shape), kind)
        given = by_action * self._free[step], next(self._slopes), carried, self._kept[step]
        _through_actors(*given, by_filters, by_signals, by_seen, np.empty_like(carried[0]))
        if memory:
            by_seen[:, : memory.filtered] += later[:, : memory.filtered]
            if memory.limits_rates:  # an action at such a bound moves with the last one
                moved = by_action * self._slewing[step, :, :, None]
                kept = moved * self._kept[step, :, 0, None, None]
                by_filters[:, 0, memory.filtered :] += kept
                by_signals[:, memory.filtered :] += moved - kept
        self._remembered = by_filters, by_signals
        return by_seen
