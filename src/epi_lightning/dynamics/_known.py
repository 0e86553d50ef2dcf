"""A task's own f, with the interface of the learned model."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from epi_lightning._numerics import runge_kutta_step
from epi_lightning._problem import KnownTerms, Problem, Slopes
from epi_lightning.dynamics._sparse_flow import pulled_back, times
from epi_lightning.epigraph._costates import Motion, PullBack
from epi_lightning.epigraph._lanes import (
    add_product,
    as_array,
    episodes_last,
    every_entry,
    from_lanes,
    to_lanes,
)

_NUDGE = 1e-3  # of a component's size: above rounding, even where f works in float32
_CHUNK = 2**19  # numbers that one call of f is given
_TOLERANCE = 1e-2  # of an interval's motion
_MOST_STEPS = 64
_MOST_SLOPE = 1e30
_REACH = 1.5  # of a sparse substep: its length times the fastest rate
_FEW_STATES = 24  # whose dense products are fastest across episodes
_SPARSE_OVERHEAD = 6  # the work of a sparse entry, in multiplications of a larger dense product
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


def _squared_series(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int], count: int
) -> np.ndarray:
    """As `_motion_jacobian` with `count` squarings, for few states: [inputs, d, episodes]."""
    states, inputs = shape
    identity = np.eye(states, dtype=values.dtype)[..., None].repeat(values.shape[1], -1)
    motion = pulled_back(rows, columns, values / 2.0**count, identity, inputs, 1)
    by_column = every_entry(inputs, states)[::-1]
    for _ in range(count):
        twice = 2 * motion
        add_product(*by_column, motion.reshape(states * inputs, -1), motion, twice)
        motion = twice
    return np.where(np.isnan(motion), 0, motion).clip(-_MOST_GROWTH, _MOST_GROWTH)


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
        return Slopes(*every_entry(*values.shape[1:]), values.flatten(1))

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
        (rows, columns, flat), size = slopes, len(inputs)
        fastest = (
            _row_sums(slopes, states).view(len(dt), -1).amax(1).clamp(max=_MOST_SLOPE).tolist()
        )
        by_step, scale = flat.unflatten(0, dt.shape), as_array(inputs)[:, None, None]
        values, few = episodes_last(by_step), states <= _FEW_STATES
        series = 4 * (len(rows) + 2 * size)  # the work of one substep, for one head

        def pulled(step: int, costate: np.ndarray) -> np.ndarray:
            costate, substeps = costate * scale[:states], max(1, math.ceil(fastest[step] / _REACH))
            squarings = max(0, math.ceil(math.log2(fastest[step] or 1.0)) + 1)
            dense = states**2 * size * (2 + squarings)
            dense = dense + states * series if few else dense // _SPARSE_OVERHEAD
            if series * substeps * costate.shape[1] <= dense or substeps == 1:
                found = pulled_back(rows, columns, values[step] / substeps, costate, size, substeps)
                np.minimum(np.maximum(found, -_MOST_SLOPE, out=found), _MOST_SLOPE, out=found)
            elif few:
                motion = _squared_series(rows, columns, values[step], (states, size), squarings)
                by_column = every_entry(size, states)[::-1]
                found = times(*by_column, motion.reshape(size * states, -1), costate, size)
            else:
                jacobian = _motion_jacobian(Slopes(rows, columns, by_step[step]), states, size)
                found = to_lanes(torch.bmm(from_lanes(costate, jacobian), jacobian))
            found /= scale
            return found

        return Motion(pulled, dt)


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
        inputs = torch.cat([unit, unit.new_ones(action.shape[-1])])
        rows, columns, flat = self._slopes(state, action, dt, inputs)
        values = episodes_last((flat * (inputs[rows] / inputs[columns])).unflatten(0, dt.shape))
        return Motion(lambda step, p: times(rows, columns, values[step], p, len(inputs)), dt)


def known_dynamics(task: Problem, known: KnownTerms) -> KnownDynamics:
    assert known.dynamics is not None
    return (DiscreteDynamics if task.discrete else KnownDynamics)(known.dynamics, known)
