"""A task's own f, with the interface of the learned model."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from epi_lightning._numerics import runge_kutta_step
from epi_lightning._problem import KnownTerms, Problem, Slopes
from epi_lightning.epigraph._costates import PullBack

_NUDGE = 1e-3  # of a component's size: above rounding, even where f works in float32
_CHUNK = 2**19  # numbers that one call of f is given
_TOLERANCE = 1e-2  # of an interval's motion
_MOST_STEPS = 64
_MOST_SLOPE = 1e30
_REACH = 1.5  # of a sparse substep: its length times the fastest rate
# The work of a sparse entry, and of a dense product however small, in dense multiplications.
_SPARSE_OVERHEAD, _DENSE_OVERHEAD = 30, 5000
_MOST_GROWTH = 1e4  # of a deviation within one interval; beyond it a slope means nothing


def _row_sums(slopes: Slopes, states: int) -> Tensor:
    """Of |A| [n, d], which bound its fastest rate."""
    rows, columns, values = slopes
    sizes = values.abs() * torch.from_numpy(columns < states).to(values)
    sums = values.new_zeros(states, len(values))
    return sums.index_add_(0, torch.from_numpy(rows).to(values.device), sizes.T).T.contiguous()


def _motion_jacobian(slopes: Slopes, states: int, inputs: int) -> Tensor:
    """The top rows of exp([[A, B], [0, 0]]) - I, [n, d, d + actions], given [A, B].

    It squares exp - I, which keeps slow modes accurate beside very fast ones. `matrix_exp`
    takes several times as long, and loses them in float32.
    """
    largest = float(_row_sums(slopes, states).amax().clamp(max=_MOST_SLOPE))
    squarings = max(0, math.ceil(math.log2(largest or 1.0)) + 1)
    small = slopes.values.new_zeros(len(slopes.values), states, inputs)
    small[:, slopes.rows, slopes.columns] = slopes.values / 2.0**squarings
    motion, square = small, small[..., :states].contiguous()
    for order in (3, 2):
        motion = torch.baddbmm(small, square, motion, alpha=1 / order)
    for _ in range(squarings):
        motion = torch.baddbmm(motion, motion[..., :states], motion, beta=2)
    return motion.nan_to_num_().clamp_(-_MOST_GROWTH, _MOST_GROWTH)


class KnownDynamics:
    def __init__(self, dynamics: Callable[[Tensor, Tensor], Tensor], known: KnownTerms) -> None:
        self.f, self._known = dynamics, known

    def advance(self, state: Tensor, action: Tensor, dt: Tensor, steps: int) -> Tensor:
        """The state after `dt`, by Runge-Kutta steps."""
        h = dt[..., None] / steps
        for _ in range(steps):
            if step := self._known.step:
                state = step(state, action, h.expand(*state.shape[:-1], 1))
            else:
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

    def __call__(self, state: Tensor, action: Tensor, dt: Tensor) -> Tensor:
        """The interval's mean rate."""
        end = self.advance(state, action, dt, self.steps_needed(state, action, dt))
        return (end - state) / dt[..., None]

    def _differences(self, middle: Tensor, action: Tensor, unit: Tensor) -> Slopes:
        """For an f that has no graph. It need not even be written in torch."""
        states, point = middle.shape[-1], torch.cat([middle, action], -1).double()
        nudges = _NUDGE * unit.double()

        def rate(points: Tensor) -> Tensor:
            return self.f(points[..., :states], points[..., states:])

        here = rate(point)
        changes = [
            (rate(point + some[:, None]) - here).to(middle.dtype)
            for some in nudges.diag().split(max(1, _CHUNK // point.numel()))
        ]
        values = torch.cat(changes).permute(1, 2, 0) / nudges.to(middle.dtype)
        rows, columns = np.indices(values.shape[1:]).reshape(2, -1)
        return Slopes(rows, columns, values.flatten(1))

    @torch.no_grad()
    def _slopes(self, middle: Tensor, action: Tensor, dt: Tensor, unit: Tensor) -> Slopes:
        """Of Δt f [n, entries], with (x, u) counted in `unit`."""
        point, exact = (middle.flatten(0, -2), action.flatten(0, -2)), self._known.slopes
        rows, columns, values = (exact and exact(*point)) or self._differences(*point, unit)
        values = values * (dt.reshape(-1, 1) * (unit[columns] / unit[rows]))
        return Slopes(rows, columns, values.nan_to_num_(0.0, 0.0, 0.0))

    def motion_jacobian(self, middle: Tensor, action: Tensor, dt: Tensor, unit: Tensor) -> Tensor:
        """∂(x' - x)/∂(x, u) [..., d, d + actions], with states counted in `unit` [d]."""
        inputs = torch.cat([unit, unit.new_ones(action.shape[-1])])
        slopes = self._slopes(middle, action, dt, inputs)
        return _motion_jacobian(slopes, len(unit), len(inputs)).unflatten(0, dt.shape)

    def linearise(
        self, state: Tensor, next_state: Tensor, action: Tensor, dt: Tensor, unit: Tensor
    ) -> PullBack:
        """Exact for f's linearisation at each interval's middle, however stiff that is."""
        states, inputs = len(unit), torch.cat([unit, unit.new_ones(action.shape[-1])])
        slopes = self._slopes((state + next_state) / 2, action, dt, inputs)
        by_step, scale = slopes.values.unflatten(0, dt.shape), inputs * dt[..., None, None]
        fastest = _row_sums(slopes, states).view(len(dt), -1).amax(1).clamp(max=_MOST_SLOPE)
        substeps = (fastest / _REACH).ceil().clamp(min=1)
        dense_work = states**2 * len(inputs) * (3 + substeps.log2())
        cheap = _SPARSE_OVERHEAD * len(slopes.rows) * substeps < dense_work + _DENSE_OVERHEAD
        sparse = (cheap & bool(self._known.slopes and state.is_cpu)).tolist()
        dense = [step for step in range(len(dt)) if not sparse[step]]
        jacobians = {}
        if dense:
            some = slopes._replace(values=by_step[dense].flatten(0, 1))
            motion = _motion_jacobian(some, states, len(inputs))
            jacobians = dict(zip(dense, motion.split(dt.shape[1]), strict=True))
        if any(sparse):
            from epi_lightning.dynamics._sparse_flow import pulled_back  # Numba is slow to import

            values = (by_step / substeps[:, None, None]).transpose(1, 2).contiguous().numpy()
            counts = substeps.clamp(max=2**30).long().tolist()

        def pull_back(step: int, costate: Tensor) -> Tensor:
            if not sparse[step]:
                return torch.bmm(costate * unit, jacobians[step]) / scale[step]
            padded = np.zeros((len(inputs), *costate.shape[1::-1]), values.dtype)
            padded[:states] = (costate * unit).numpy().T
            pulled = pulled_back(*slopes[:2], values[step], padded, counts[step])
            return torch.from_numpy(pulled.T).clamp_(-_MOST_SLOPE, _MOST_SLOPE) / scale[step]

        return pull_back


class DiscreteDynamics(KnownDynamics):
    """`f` is the mean rate of one whole step."""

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


def known_dynamics(task: Problem, known: KnownTerms) -> KnownDynamics:
    assert known.dynamics is not None
    return (DiscreteDynamics if task.discrete else KnownDynamics)(known.dynamics, known)
