"""What a plan is judged by. Time is the first axis of every trajectory."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from epi_lightning.dynamics._known import KnownDynamics

Law = Callable[[int, Tensor], Tensor]  # a step's index and the states, to flat actions

_CLEARANCE = 0.5  # deviations of c that plans keep, so that an imitation has room to err
_PENALTY = 3.0


@dataclass
class ControlProblem:
    dynamics: KnownDynamics
    l: Callable[[Tensor, Tensor], Tensor]
    c: Callable[[Tensor], Tensor]
    cost_unit: Tensor
    constraint_unit: Tensor
    state_unit: Tensor
    used: Tensor  # [actions], 0 for padding
    substeps: int

    def in_units_of(self, states: Tensor, actions: Tensor) -> "ControlProblem":
        """With the deviations along one trajectory, wherever it varies at all."""

        def unit(values: Tensor, old: Tensor) -> Tensor:
            return values.flatten(0, 1).std(0).maximum(1e-2 * old)

        return replace(
            self,
            cost_unit=unit(self.l(states[1:], actions), self.cost_unit),
            constraint_unit=unit(self.c(states), self.constraint_unit),
            state_unit=unit(states, self.state_unit),
        )

    def cost(self, state: Tensor, action: Tensor) -> Tensor:
        return self.l(state, action) / self.cost_unit

    def stage(self, state: Tensor, action: Tensor) -> Tensor:
        intrusion = (self.c(state) / self.constraint_unit + _CLEARANCE).relu()
        return self.cost(state, action) + _PENALTY * intrusion.square().sum(-1)

    def merit(self, states: Tensor, actions: Tensor, dt: Tensor) -> Tensor:
        """The mean penalised cost rate. Lower is better, and a diverged trajectory is last."""
        return mean_rate(self.stage(states[1:], actions), dt)

    def roll(self, start: Tensor, law: Law, dt: Tensor) -> tuple[Tensor, Tensor]:
        """States [steps + 1, ..., episodes, d] and actions, on clocks [steps, episodes]."""
        states, actions = [start], []
        for step, interval in enumerate(dt):
            actions.append(law(step, states[-1]).clamp(-1, 1))
            states.append(self.dynamics.advance(states[-1], actions[-1], interval, self.substeps))
        return torch.stack(states), torch.stack(actions)


def mean_rate(rates: Tensor, dt: Tensor) -> Tensor:
    """Over time, of [steps, ..., episodes] on clocks [steps, episodes]."""
    mean = (rates.movedim(0, -1) * (dt / dt.sum(0)).T).sum(-1)
    return mean.nan_to_num(torch.inf, torch.inf, torch.inf)
