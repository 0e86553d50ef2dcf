"""A collector's TensorDict as plain tensors, which keeps TensorDict out of the inner loops."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import sum_over_ranks
from epi_lightning._problem import Problem
from epi_lightning.networks._policy import Policy


class ShapingCost(NamedTuple):
    """A cost rate that training adds to l, and its gradients."""

    rate: Tensor | float = 0.0
    by_action: Tensor | float = 0.0
    by_next_state: Tensor | float = 0.0


@dataclass
class Rollout:
    """Every tensor is [steps, episodes, ...]."""

    state: Tensor
    next_state: Tensor
    observation: Tensor  # with what a policy recalls, if it has a memory
    next_observation: Tensor
    dt: Tensor  # as the learner counts it
    decision_dt: Tensor  # as the actors saw it
    next_dt: Tensor
    sample: Tensor  # the action before the environment clipped it
    mean: Tensor  # the actor's output, before noise
    cost_rate: Tensor
    charged_rate: Tensor  # the cost rate that the return integrates
    penalty: Tensor
    constraint: Tensor  # [.., constraints], the interval's maximum
    constraint_at_start: Tensor
    constraint_at_end: Tensor
    first: Tensor  # of its episode
    last: Tensor  # of its episode or of the batch
    terminated: Tensor  # in failure or success
    succeeded: Tensor
    ended: Tensor  # terminated, or out of time
    final_cost: Tensor
    valid: Tensor  # False where the simulation diverged, or after a cut
    fresh: Tensor  # [episodes], drawn with no regard to how hard it is
    carried_on: Tensor  # [episodes], from the last batch
    neighbours: Tensor | None = None  # [.., slots], where each row is one agent of a team
    # Where actuators are late or inexact, as in their `Delivery`.
    delivered: Tensor | None = None
    gain: Tensor | None = None
    shares: Tensor | None = None
    window: Tensor | None = None  # [.., agents, action_dim, 2], that bounds on the rates leave
    signals: Tensor | None = None  # [.., signals], their means over each interval
    shaping = ShapingCost()
    # The transitions, counted through steps and episodes, that the critics are fitted to in turn.
    fitted = torch.zeros(0, dtype=torch.long)

    @classmethod
    def of(cls, batch: TensorDictBase, constraints: int) -> "Rollout":
        def read(*key: str) -> Tensor:
            return batch.get(key).transpose(0, 1).contiguous()

        def optional(key: str) -> Tensor | None:
            return read(key) if key in keys else None

        def mark(name: str, default: bool) -> Tensor:
            unmarked = torch.full_like(batch.get(("next", "done")), default)
            return batch.get(name, unmarked)[:, 0, 0]

        keys = set(batch.keys())
        valid = ~read("next", "unstable")[..., 0]
        # A diverged step is cut off: the step before it ends the episode, as a truncation.
        last = read("next", "done")[..., 0].clone()
        last[:-1] |= ~valid[1:]
        last[-1] = True
        return cls(
            state=read("state"),
            next_state=read("next", "state"),
            observation=read("seen" if "seen" in keys else "observation"),
            next_observation=read("next", "observation"),
            dt=read("held_for" if "held_for" in keys else "dt")[..., 0],
            decision_dt=read("dt")[..., 0],
            next_dt=read("next", "dt")[..., 0],
            sample=read("action"),
            mean=read("mean"),
            cost_rate=(cost_rate := read("next", "cost_rate")[..., 0]),
            charged_rate=cost_rate,
            penalty=read("next", "penalty")[..., 0],
            constraint=read("next", "constraint")[..., :constraints],
            constraint_at_start=read("constraint_at_end")[..., :constraints],
            constraint_at_end=read("next", "constraint_at_end")[..., :constraints],
            first=read("step")[..., 0] == 0,
            last=last,
            terminated=read("next", "terminated")[..., 0],
            succeeded=read("next", "succeeded")[..., 0],
            ended=read("next", "done")[..., 0] & valid,
            final_cost=read("next", "final_cost")[..., 0],
            valid=valid,
            fresh=mark("fresh", True),
            carried_on=mark("carried_on", False),
            neighbours=optional("neighbours"),
            delivered=optional("applied"),
            gain=optional("gain"),
            shares=optional("shares"),
            window=optional("window"),
            signals=optional("signals"),
        )

    def cut_after(self, marked: Tensor) -> None:
        """End each episode at its first `marked` transition. The rest repeat it, as invalid."""
        if not (marked := marked & ~self.last).any():
            return
        steps = torch.arange(len(marked), device=marked.device)[:, None].expand_as(marked)

        def latest(where: Tensor) -> Tensor:
            return steps.where(where, -1).cummax(0).values

        gone = latest(marked.roll(1, 0)) > latest(self.first)
        source = latest(~gone)[gone], gone.nonzero()[:, 1]
        for name, values in vars(self).items():
            if torch.is_tensor(values) and values.is_floating_point():
                setattr(self, name, values.index_put((gone,), values[source]))
        self.last = self.last | marked | gone
        for name in ("valid", "terminated", "succeeded", "ended"):
            setattr(self, name, getattr(self, name) & ~gone)

    def look_ahead(self, finals: int) -> None:
        """Until its end, an episode's last `finals` constraints stand as near 0 as they end."""
        values = self.constraint[..., -finals:]
        for step in reversed(range(len(values) - 1)):
            values[step] = values[step].where(self.last[step, :, None], -values[step + 1].abs())

    def hold_signals(self, task: Problem) -> None:
        """They jump, so models must see each stand at its mean from an interval's start to its end.

        A set point stands at what the actors saw. The state that was `reached` is for the critics.
        """
        assert self.signals is not None
        self.reached, self.state, columns = self.next_state, self.state.clone(), task.signal_columns
        for (_, at, every, _), mean in zip(task.signals, self.signals.unbind(-1), strict=True):
            if every or not task.endless:
                self.state[..., at] = mean
            else:
                self.aim_kept = self.aim_kept & (self.reached[..., at] == self.state[..., at])
        self.next_state = self.reached.clone()
        self.next_state[..., columns] = self.state[..., columns]

    @cached_property
    def aim_kept(self) -> Tensor:
        """Where no set point of an endless plant changes."""
        return self.dt.new_ones((), dtype=torch.bool)

    @cached_property
    def reached(self) -> Tensor:
        return self.next_state

    def features(self, policy: Policy) -> Tensor:
        """The actors' inputs [transitions, agents, size], with the diverged ones."""
        if "_features" not in vars(self):
            seen = self.observation.flatten(0, 1), self.decision_dt.flatten()
            self._features = policy.features(*seen)
        return self._features

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest action."""
        one = self.sample.new_ones(())
        return (-one, one) if self.window is None else (self.window[..., 0], self.window[..., 1])

    @cached_property
    def commanded(self) -> Tensor:
        return self.sample.clamp(*self.bounds)

    @cached_property
    def free(self) -> Tensor:
        """Where no bound holds an action."""
        return (self.sample > self.bounds[0]) & (self.sample < self.bounds[1])

    @cached_property
    def action(self) -> Tensor:
        """The joint action that was decided, flat."""
        return self.commanded.flatten(-2)

    @cached_property
    def applied(self) -> Tensor:
        """The mean of what reached the plant in each interval, flat. The models take this."""
        return self.action if self.delivered is None else self.delivered.flatten(-2)

    @cached_property
    def rate(self) -> Tensor:
        return (self.next_state - self.state) / self.dt[..., None]

    @cached_property
    def middle(self) -> Tensor:
        return (self.state + self.next_state) / 2

    @cached_property
    def failed(self) -> Tensor:
        return self.terminated & ~self.succeeded

    @cached_property
    def recovering(self) -> Tensor:
        """[.., constraints]: the intervals from an unsafe start, until it is first left behind."""
        steps = torch.arange(len(self.dt), device=self.dt.device)[:, None, None]
        began = steps.where(self.first[..., None], 0).cummax(0).values
        return steps.where(self.constraint_at_start <= 0, -1).cummax(0).values < began

    @cached_property
    def violations(self) -> Tensor:
        """How many constraints each interval violates."""
        return (self.constraint > 0).sum(-1).float()

    @cached_property
    def _kept(self) -> Tensor | None:
        return None if self.valid.all() else self.valid.flatten().nonzero()[:, 0]

    def flat(self, values: Tensor) -> Tensor:
        """[steps, episodes, ...] to [transitions, ...], without the diverged ones."""
        values = values.flatten(0, 1)
        return values if self._kept is None else values[self._kept]

    def average(self, values: Tensor) -> Tensor:
        """The mean over every rank's transitions."""
        kept = self.flat(values).float()
        return _ratio_over_ranks(kept.sum(0), kept.new_tensor(len(kept)))

    def per_episode(self, values: Tensor) -> Tensor:
        """The mean over every rank's episodes of the sum of `values` [steps, episodes]."""
        return _ratio_over_ranks(self.flat(values).float().sum(), self.first.float().sum())


def _ratio_over_ranks(total: Tensor, count: Tensor) -> Tensor:
    sums = sum_over_ranks(torch.cat([total.flatten(), count[None]]))
    return (sums[:-1] / sums[-1].clamp(min=1)).reshape(total.shape)
