"""How the actors explore through a run: their noise."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.config.schema._algorithms import ValueGradientConfig
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy

# A policy leaves room for its own noise, at a cost. An indicator has no other way to make room.
_LAST_NOISE, _LAST_NOISE_WITH_INDICATOR = 0.003, 0.05
_CORRELATION_TIMES, _FOR_CRITICS = (8.0, 40.0), (4.0, 12.0)  # decisions
_LONG_ENOUGH = 100  # decisions from one early end to the next
_LEAST_SHARE, _RATE = 0.2, 0.1

Normal = Callable[[Tensor], Tensor]


class Exploration(nn.Module):
    """White noise. It finds no distant reward, so where l has no equation it is coloured too.

    It is also coloured for critics that lead, since white noise shows them too thin a tube of
    states. Contacts spread the states by themselves.
    """

    log_share: Tensor  # of the schedule's noise

    def __init__(self, task: Problem, critics_lead: bool = False) -> None:
        super().__init__()
        self.register_buffer("log_share", torch.tensor(0.0))
        self._follows_ends = task.is_black_box
        self._coloured = task.gives_only_rewards or (critics_lead and not task.contacts)
        self._times = _CORRELATION_TIMES if task.gives_only_rewards else _FOR_CRITICS
        self.reset()

    def reset(self) -> None:
        self._processes: Tensor | None = None

    def deviation(self, config: ValueGradientConfig, progress: float, has_indicator: bool) -> float:
        start = config.noise_start
        usual_end = _LAST_NOISE_WITH_INDICATOR if has_indicator else _LAST_NOISE
        end = config.noise_end or min(start, usual_end)
        return start * (end / start) ** progress * math.exp(self.log_share)

    def follow_ends(self, rollout: Rollout) -> None:
        """Noise that is meant to find a distant reward would topple whatever must be balanced."""
        if self._follows_ends:
            too_soon = (_LONG_ENOUGH * rollout.average(rollout.terminated)).log().clamp(-1, 1)
            self.log_share.sub_(_RATE * too_soon).clamp_(math.log(_LEAST_SHARE), 0.0)

    def act(
        self, policy: Policy, step: dict[str, Tensor], deviation: float, normal: Normal
    ) -> dict[str, Tensor]:
        def noisy(seen: Tensor) -> dict[str, Tensor]:
            mean = policy.mean(policy.features(seen, dt))
            noise = normal(mean)
            if self._coloured:
                noise += self.ornstein_uhlenbeck(mean, normal)
            return {"action": mean.addcmul(noise, policy.used, value=deviation), "mean": mean}

        dt = step["dt"]
        if not isinstance(policy, RememberingPolicy):
            return noisy(step["observation"])
        recalled = policy.recall(step["observation"], dt, step["memory"])
        chosen = noisy(recalled.seen)
        action = policy.allowed(chosen["action"], recalled)
        if policy.limits_rates:
            chosen |= {"action": action, "window": torch.stack(policy.window(recalled), -1)}
        return chosen | {"seen": recalled.seen, "memory": policy.remember(recalled, dt, action)}

    def paths(self, like: Tensor, normal: Normal) -> Tensor:
        """The noise of whole episodes at once, [steps, ...], for a deviation of 1."""
        noise = normal(like)
        if self._coloured:
            self.reset()
            noise += torch.stack([self.ornstein_uhlenbeck(step, normal) for step in like])
        return noise

    def ornstein_uhlenbeck(self, like: Tensor, normal: Normal) -> Tensor:
        """The next value of a sum of such processes, each of deviation 1."""
        drawn = normal(like.expand(len(self._times), *like.shape))
        if self._processes is None or self._processes.shape != drawn.shape:
            self._kept = (-1 / like.new_tensor(self._times)).exp().view(-1, *[1] * like.ndim)
            self._processes, self._renewed = drawn, (1 - self._kept.square()).sqrt()
        else:
            self._processes = torch.addcmul(self._kept * self._processes, self._renewed, drawn)
        return self._processes.sum(0)
