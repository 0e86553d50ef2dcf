"""A task's own step from one decision to the next, whose `f` is the step's mean rate."""

import torch
from torch import Tensor

from epi_lightning.epigraph._costates import PullBack
from epi_lightning.networks._known_dynamics import KnownDynamics


class DiscreteDynamics(KnownDynamics):
    def advance(self, state: Tensor, action: Tensor, dt: Tensor, steps: int) -> Tensor:
        return state + dt[..., None] * self.f(state, action)

    def steps_needed(self, state: Tensor, action: Tensor, dt: Tensor) -> int:
        return 1

    def motion_jacobian(self, middle: Tensor, action: Tensor, dt: Tensor, unit: Tensor) -> Tensor:
        """Exact where `middle` is the step's start."""
        inputs = torch.cat([unit, unit.new_ones(action.shape[-1])])
        rows, columns, values = self._slopes(middle, action, dt, inputs)
        motion = values.new_zeros(len(values), len(unit), len(inputs))
        motion[:, rows, columns] = values
        return motion.unflatten(0, dt.shape)

    def linearise(
        self, state: Tensor, next_state: Tensor, action: Tensor, dt: Tensor, unit: Tensor
    ) -> PullBack:
        motion = self.motion_jacobian(state, action, dt, unit)
        scale = torch.cat([unit, unit.new_ones(action.shape[-1])]) * dt[..., None, None]
        return lambda step, costate: torch.bmm(costate * unit, motion[step]) / scale[step]
