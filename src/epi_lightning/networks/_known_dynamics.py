"""A task's own f, behind the interface of the learned model."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from epi_lightning._numerics import runge_kutta_step
from epi_lightning.epigraph._costates import PullBack

_NUDGE = 1e-3  # of a component's size: above rounding, even where f works in float32
_CHUNK = 2**19  # numbers that one call of f is given
_TOLERANCE = 1e-2  # of an interval's motion
_MOST_STEPS = 64
_MOST_SLOPE = 1e30
_MOST_GROWTH = 1e4  # of a deviation within one interval; beyond it a slope means nothing


def _motion_jacobian(slopes: Tensor) -> Tensor:
    """The top rows of exp([[A, B], [0, 0]]) - I, given [n, d, d + actions] = [A, B].

    It squares exp - I, which keeps slow modes accurate beside very fast ones. `matrix_exp`
    takes several times as long, and loses them in float32.
    """
    states = slopes.shape[1]
    largest = float(slopes[..., :states].abs().sum(-1).amax().clamp(max=_MOST_SLOPE))
    squarings = max(0, math.ceil(math.log2(largest or 1.0)) + 1)
    small = slopes / 2**squarings
    motion, square = small, small[..., :states].contiguous()
    for order in (3, 2):
        motion = torch.baddbmm(small, square, motion, alpha=1 / order)
    for _ in range(squarings):
        motion = torch.baddbmm(motion, motion[..., :states], motion, beta=2)
    return motion.nan_to_num_().clamp_(-_MOST_GROWTH, _MOST_GROWTH)


class KnownDynamics(nn.Module):
    def __init__(self, dynamics: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.f = dynamics

    def advance(self, state: Tensor, action: Tensor, dt: Tensor, steps: int) -> Tensor:
        """The state after `dt`, by Runge-Kutta steps."""
        h = dt[..., None] / steps
        for _ in range(steps):
            state = runge_kutta_step(lambda x: self.f(x, action), state, h)
        return state

    @torch.no_grad()
    def steps_needed(self, state: Tensor, action: Tensor, dt: Tensor) -> int:
        """For nearly all of these intervals, as twice as many steps show."""
        steps, coarse = 1, self.advance(state, action, dt, 1)
        while steps < _MOST_STEPS:
            fine = self.advance(state, action, dt, 2 * steps)
            motion = (fine - state).abs().flatten(0, -2).nan_to_num(0.0, 0.0).quantile(0.9, 0)
            close = (fine - coarse).abs() <= _TOLERANCE * motion + 1e-6 * state.abs()
            if close.all(-1).float().mean() > 0.95:
                break
            steps, coarse = 2 * steps, fine
        return steps

    def forward(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        """The interval's mean rate."""
        end = self.advance(state, action, dt, self.steps_needed(state, action, dt))
        return (end - state) / dt[..., None]

    @torch.no_grad()
    def motion_jacobian(self, middle: Tensor, action: Tensor, dt: Tensor, unit: Tensor) -> Tensor:
        """∂(x' - x)/∂(x, u) [..., d, d + actions], with states counted in `unit` [d].

        It is exact for f's linearisation at the interval's middle, however stiff that is.
        """
        states = len(unit)
        point = torch.cat([middle, action], -1).flatten(0, -2).double()
        nudges = _NUDGE * torch.cat([unit, unit.new_ones(action.shape[-1])]).double().diag()

        def rate(points: Tensor) -> Tensor:
            return self.f(points[..., :states], points[..., states:])

        here, scale = rate(point), dt.reshape(-1, 1) / (_NUDGE * unit.double())
        columns = [
            ((rate(point + some[:, None]) - here) * scale).to(middle.dtype)
            for some in nudges.split(max(1, _CHUNK // point.numel()))
        ]
        slopes = torch.cat(columns).nan_to_num_(0.0, 0.0, 0.0).permute(1, 2, 0).contiguous()
        return _motion_jacobian(slopes).unflatten(0, dt.shape)

    def linearise(
        self, state: Tensor, next_state: Tensor, action: Tensor, dt: Tensor, unit: Tensor
    ) -> PullBack:
        jacobian = self.motion_jacobian((state + next_state) / 2, action, dt, unit)
        inputs = torch.cat([unit, unit.new_ones(action.shape[-1])]) * dt[..., None, None]
        return lambda step, costate: torch.bmm(costate * unit, jacobian[step]) / inputs[step]
