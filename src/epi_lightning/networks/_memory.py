"""Actors that remember: each keeps its last observation and action, and running averages of both.

The averages are first-order filters that follow real time. An observer, a differentiator and an
integrator are all near sums of such filters, so the network need only learn their weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from epi_lightning._actors import Actors
from epi_lightning._errors import EpiError
from epi_lightning._problem import Problem
from epi_lightning.networks._policy import Decided, Policy, plain

TIME_CONSTANTS = (1.5, 5.0, 15.0)  # mean intervals. Stored policies depend on them.
# Deviations. By Chebyshev's inequality, at most one reading in 2,500 lay so far out in training.
WILD = 50.0
_UNBOUNDED = 1e20  # a rate that no interval is short enough to feel
_INSTANT = 1e-30  # the time constant of the last value, in mean intervals


class Recalled(NamedTuple):
    """At one decision, [batch, agents, ...]."""

    seen: Tensor  # the observation, the elapsed time, and `past` with the observation taken off
    past: Tensor  # [..., filters, signals]
    elapsed: Tensor  # [..., 1], since the last decision, in mean intervals


class RememberingPolicy(Policy):
    """A memory [batch, agents, size] is the last `dt`, then the last signals and their averages.

    The signals are the observation, then the action. Without `time_constants` only the last action
    is kept. A memory of zeros starts an episode. In one that does, the last action's place holds
    how far the acting one is from `first_action`.
    """

    first_action: Tensor
    most_change: Tensor

    def __init__(
        self,
        task: Problem,
        hidden: Sequence[int],
        activation: str = "silu",
        time_constants: Sequence[float] = TIME_CONSTANTS,
    ) -> None:
        filtered = task.observation_dim if time_constants else 0
        shape = 1 + len(time_constants), filtered + task.action_dim
        widened = replace(task, observation_dim=task.observation_dim + 1 + shape[0] * shape[1])
        super().__init__(widened, hidden, activation)
        self.time_constants, self.announced = tuple(time_constants), task.announced
        self.observation_dim, self.filtered, self.past_shape = task.observation_dim, filtered, shape
        self.memory_size, self.limits_rates = 1 + shape[0] * shape[1], bool(task.action_rates)
        self._rates = -1 / torch.tensor([_INSTANT, *time_constants])[:, None]
        # [agents, action_dim], and the greatest fall and rise in one mean interval.
        first, rates = torch.zeros_like(self.used), self.used.new_zeros(*self.used.shape, 2)
        first[self.used > 0] = torch.tensor(task.first_action or 0.0)
        given = torch.tensor(task.action_rates or (0.0, 0.0), dtype=torch.float64).view(-1, 2)
        rates[self.used > 0] = (given * task.mean_dt).clamp(-_UNBOUNDED, _UNBOUNDED).float()
        self.register_buffer("first_action", first)
        self.register_buffer("most_change", rates)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The rates and the first action are this task's, wherever the weights come from."""
        own = {prefix + name: getattr(self, name) for name in ("first_action", "most_change")}
        super()._load_from_state_dict(state_dict | own, prefix, *rest)

    def actors(self) -> Actors | None:
        if not (actors := super().actors()):
            return None
        filters = tuple(self._rates.flatten().tolist())
        kind = replace(
            actors.architecture,
            filters=filters,
            limits_rates=self.limits_rates,
            announced=self.announced,
        )
        first, most = plain(self.first_action), plain(self.most_change)
        return replace(actors, architecture=kind, first_action=first, most_change=most, leap=WILD)

    def blank_memory(self, batch: int) -> Tensor:
        return self.used.new_zeros(batch, len(self.used), self.memory_size)

    def kept_share(self, elapsed: Tensor) -> Tensor:
        """Of each filter's value [..., filters, 1], after `elapsed` [..., 1]."""
        return (elapsed[..., None] * self._rates.to(elapsed)).exp()

    def recall(self, observation: Tensor, dt: Tensor, memory: Tensor) -> Recalled:
        last_dt, past = memory[..., :1], memory[..., 1:].unflatten(-1, self.past_shape)
        started, given = last_dt > 0, (dt / self.mean_dt).reshape(-1, 1, 1).expand_as(last_dt)
        elapsed = last_dt.where(started, given) if self.announced else given
        signals = observation[..., : self.filtered]
        first = self.first_action + past[:, :, 0, self.filtered :]
        past = past.where(started[..., None], torch.cat([signals, first], -1)[:, :, None])
        last = past[:, :, :1]
        past = last + self.kept_share(elapsed) * (past - last)
        centre = torch.nn.functional.pad(signals, (0, first.shape[-1]))[:, :, None]
        return Recalled(
            torch.cat([observation, elapsed, (past - centre).flatten(2)], -1), past, elapsed
        )

    def window(self, recalled: Recalled) -> tuple[Tensor, ...]:
        """The least and the greatest action that the bounds on its rate allow."""
        last = recalled.past[:, :, 0, self.filtered :, None]
        return (last + self.most_change * recalled.elapsed[..., None]).clamp(-1.0, 1.0).unbind(-1)

    def allowed(self, action: Tensor, recalled: Recalled) -> Tensor:
        within = action.clamp(*self.window(recalled)) if self.limits_rates else action.clamp(-1, 1)
        return self.on_levels(within)

    def remember(self, recalled: Recalled, dt: Tensor, action: Tensor) -> Tensor:
        """The memory after `action`, which is within its bounds."""
        # Above 0 even for an interval of 0, since 0 marks a start.
        given = (dt / self.mean_dt).clamp(min=1e-20).reshape(-1, 1, 1).expand_as(recalled.elapsed)
        signals, averages = recalled.seen[..., : self.filtered], recalled.past[:, :, 1:].flatten(2)
        return torch.cat([given, signals, action, averages], -1)

    def with_action(self, memory: Tensor, action: Tensor) -> Tensor:
        before, after = memory[..., : 1 + self.filtered], memory[..., 1 + self.past_shape[1] :]
        return torch.cat([before, action, after], -1)

    def memory_before(self, action: Tensor) -> Tensor:
        offset = (action.clamp(-1.0, 1.0) - self.first_action).where(self.used > 0, 0.0)
        is_known = action.where(self.used > 0, 0.0).isfinite().flatten(1).all(1)
        offset = offset.where(is_known[:, None, None], 0.0)  # or no decision could follow
        return self.with_action(self.blank_memory(action.shape[0]), offset)

    def _decide(self, observation: Tensor, dt: Tensor, memory: Tensor) -> Decided:
        recalled = self.recall(observation, dt, memory)
        features = self.features(recalled.seen, dt)
        action = self.allowed(self.mean(features), recalled)
        one = torch.ones_like(action)
        low, high = self.window(recalled) if self.limits_rates else (-one, one)
        return Decided(action, self.remember(recalled, dt, action), features, low, high)

    def _decide_warily(self, observation: Tensor, dt: Tensor, memory: Tensor) -> Decided:
        """So that no reading winds the averages up.

        A signal that leaps starts afresh. If it is far from training's mean too, it is a glitch,
        and only what the rates need is remembered of the decision.
        """
        size, past = self.filtered, memory[..., 1:].unflatten(-1, self.past_shape)
        now, reach = observation[:, :, None], WILD * self.normaliser.std[:, None, :size]
        calm = (past[..., :size] - now).abs().amax(2, keepdim=True) <= reach
        if not torch.compiler.is_exporting() and calm.all():
            return self._decide(observation, dt, memory)
        past = torch.cat([past[..., :size].where(calm, now), past[..., size:]], -1)
        decided = self._decide(observation, dt, torch.cat([memory[..., :1], past.flatten(2)], -1))
        far = (now - self.normaliser.mean[:, None, :size]).abs() > reach
        glitch = (far & ~calm).any(-1) & (memory[..., :1] > 0)
        at = torch.arange(self.memory_size, device=memory.device)
        needed = (at == 0) | ((at > size) & (at <= self.past_shape[1] * self.limits_rates))
        return decided._replace(memory=decided.memory.where(needed | ~glitch, memory))

    def forward(self, observation: Tensor, dt: Tensor, memory: Tensor | None = None) -> Any:
        if memory is None:
            raise EpiError(
                "this policy has a memory. Call `action, memory = policy.step(obs, dt, memory)`, "
                "with memory=None at the start of an episode."
            )
        decided = self.decide(observation, dt, memory)
        return decided.action, decided.memory

    def decide(self, observation: Tensor, dt: Tensor, memory: Tensor) -> Decided:
        decide = self._decide_warily if self.filtered else self._decide
        action, later, *rest = decide(observation, dt, memory)
        # As in C, a decision is made whole or not at all: else a rate could start from an action
        # that was never applied.
        sound = self.sound(observation, dt) & later.isfinite().all(-1, keepdim=True)
        sound = sound.all(1, keepdim=True)
        return Decided(action.where(sound, torch.nan), later.where(sound, memory), *rest)

    def step(self, obs: Tensor, dt: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self(obs, dt, self.blank_memory(len(obs)) if memory is None else memory)
