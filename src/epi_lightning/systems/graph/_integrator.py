"""The steps of `systems.integration` as graphs, so that an interval runs without Python.

One round of a tape is one attempt at a step: the trial, its error, l and c along it, and the next
step's length. Episodes that this cannot finish are left to the general integrator.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from epi_lightning._numerics import simpson
from epi_lightning.systems.graph._operations import nonzeros
from epi_lightning.systems.graph._tape import Tape
from epi_lightning.systems.integration._integrator import Integrator
from epi_lightning.systems.integration._methods import GAMMA, dormand_prince, rodas, step_factor
from epi_lightning.systems.integration._quadrature import PANELS

_COST_TOLERANCE = 1e-2  # between Simpson's rule and the same on half the points
_CLOSEST_LOOK = 1 / 64  # of an interval: no step is refused for l or c once it is this short
_EXPLICIT_ATTEMPTS, _STIFF_ATTEMPTS = 40, 400
_HUGE = 1e300

Rate = Callable[[ca.SX, ca.SX], ca.SX]  # of a state and a time into the interval


class _Trial(NamedTuple):
    at: Callable[[float], ca.SX]  # the state at a share of the step
    error: ca.SX
    order: int


def _mix(weights: Any, vectors: Sequence[ca.SX]) -> ca.SX:
    terms = (float(weight) * vector for weight, vector in zip(weights, vectors, strict=False))
    return reduce(operator.add, terms)


def _explicit(rate: Rate, x: ca.SX, t: ca.SX, h: ca.SX) -> _Trial:
    def move(weights: Any, rates: Sequence[ca.SX]) -> ca.SX:
        return _mix(weights, [h * it for it in rates])

    end, rates, error = dormand_prince(lambda x, s: rate(x, t + s * h), move, x, rate(x, t))
    powers = [move(weights, rates) for weights in RK45.P.T]

    def at(share: float) -> ca.SX:
        return end if share == 1 else x + _mix(share ** np.arange(1, 5), powers)

    return _Trial(at, ca.fabs(error), 5)


def _solver(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """Gaussian elimination on the entries that are not zero. It does not pivot: the matrix is near
    the identity for a short step, and a step that goes wrong is refused and shortened."""
    rows: list[dict[int, ca.SX]] = [{} for _ in range(matrix.size1())]
    for row, column, entry in zip(*matrix.sparsity().get_triplet(), nonzeros(matrix), strict=True):
        rows[row][column] = entry
    for index, own in enumerate(rows):
        done = -1
        while (done := min(column for column in own if column > done)) < index:
            own[done] = own[done] / rows[done][done]
            for column, entry in rows[done].items():
                if column > done:
                    own[column] = own.get(column, 0) - own[done] * entry

    def solve(right: ca.SX) -> ca.SX:
        x = ca.vertsplit(ca.densify(right))
        for index, own in enumerate(rows):
            x[index] -= sum(entry * x[at] for at, entry in own.items() if at < index)
        for index, own in reversed(list(enumerate(rows))):
            x[index] -= sum(entry * x[at] for at, entry in own.items() if at > index)
            x[index] /= own[index]
        return ca.vertcat(*x)

    return solve


def _finite(values: ca.SX) -> ca.SX:
    return ca.project(ca.if_else(ca.fabs(values) < _HUGE, values, 0), values.sparsity())


def _stiff(rate: Rate, x: ca.SX, t: ca.SX, h: ca.SX) -> _Trial:
    slope, reach = rate(x, t), GAMMA * h
    drift = h * _finite(ca.jacobian(slope, t))
    inverse = _solver(ca.SX.eye(x.numel()) - reach * _finite(ca.jacobian(slope, x)))

    def mix(rows: Any, vectors: Sequence[ca.SX]) -> list[ca.SX]:
        return [_mix(weights, vectors) for weights in rows]

    at, _, errors = rodas(
        lambda x, s: rate(x, t + s * h), mix, lambda it: reach * inverse(it), x, h, slope, drift
    )
    return _Trial(at, reduce(ca.fmax, [ca.fabs(it) for it in errors]), 4)


class Interval(NamedTuple):
    """Of n episodes."""

    end: np.ndarray
    cost_rate: np.ndarray
    worst: np.ndarray
    at_end: np.ndarray
    next_step: np.ndarray
    unfinished: np.ndarray  # the rows whose other entries mean nothing


@dataclass
class GraphIntegrator:
    """`terms` maps (x, the time into the interval, what is held through it) to (f, l, c)."""

    terms: ca.Function
    settings: Integrator
    # Is told the rows and controls of each interval, and says whether the graph is still trusted.
    agrees: Callable[[np.ndarray, np.ndarray], bool] = lambda physics, u: True
    first_step: float = np.inf
    panels: int = PANELS  # between the samples of l and c along a step

    @cached_property
    def _explicit(self) -> Tape:
        return Tape(*self.attempt(_explicit))

    @cached_property
    def _stiff(self) -> Tape:
        return Tape(*self.attempt(_stiff))

    @cached_property
    def _columns(self) -> tuple[slice, ...]:
        """Of x, the worst c and the last c. Time left, time gone, step and cost come first."""
        size, count = self.terms.numel_in(0), self.terms.numel_out(2)
        edges = np.cumsum([4, size, count, count]).tolist()
        return tuple(map(slice, edges, edges[1:]))

    def __call__(self, x: np.ndarray, held: np.ndarray, dt: np.ndarray) -> Interval:
        state, worst, last = self._columns
        rows = np.zeros((len(x), last.stop + held.shape[1]))
        rows[:, 0], rows[:, 2], rows[:, state] = dt, self.first_step, x
        rows[:, worst], rows[:, last.stop :] = -_HUGE, held
        forced = int(2 * dt.max() / self.settings.max_step)
        left = self._explicit.repeat(rows, np.arange(len(x)), _EXPLICIT_ATTEMPTS + forced)
        if len(left):
            left = self._stiff.repeat(rows, left, _STIFF_ATTEMPTS + forced)
        cost_rate, next_step = rows[:, 3] / dt, rows[:, 2]
        return Interval(rows[:, state], cost_rate, rows[:, worst], rows[:, last], next_step, left)

    def first_row(self, row: ca.SX, held: ca.SX, length: ca.SX, step: ca.SX) -> ca.SX:
        """The inputs of an interval's first attempt, from a `row` that begins with x."""
        state, worst, _ = self._columns
        x, count = row[: state.stop - state.start], worst.stop - worst.start
        return ca.vertcat(length, 0, step, 0, x, np.full(count, -np.inf), np.zeros(count), held)

    def results(self, row: ca.SX) -> tuple[ca.SX, ...]:
        """Of the last attempt: the time left, the next step, the cost, x and the worst c."""
        return row[0], row[2], row[3], row[self._columns[0]], row[self._columns[1]]

    def attempts(self, length: ca.SX, stiff: bool) -> Iterator[tuple[ca.SX, ca.SX, ca.SX]]:
        """Each method's `attempt` in turn, and how many of it an interval may take."""
        forced = ca.floor(2 * length / self.settings.max_step)
        yield *self.attempt(_explicit), _EXPLICIT_ATTEMPTS + forced
        if stiff:
            yield *self.attempt(_stiff), _STIFF_ATTEMPTS + forced

    def attempt(self, method: Callable[..., _Trial]) -> tuple[ca.SX, ca.SX]:
        """A round's inputs, and the outputs that replace the first of them."""
        terms, scales = self.terms, self.settings.scales
        left, t, wanted, cost = scalars = [ca.SX.sym(name) for name in ("left", "t", "h", "cost")]
        x, held = (ca.SX.sym(name, terms.numel_in(at)) for name, at in (("x", 0), ("held", 2)))
        worst, last = (ca.SX.sym(name, terms.numel_out(2)) for name in ("worst", "last"))
        to_go = ca.fmax(ca.ceil(left / ca.fmin(wanted, self.settings.max_step) - 1e-9), 1)
        h = left / to_go
        trial = method(lambda state, time: terms(state, time, held)[0], x, t, h)
        end, magnitude = trial.at(1.0), ca.fabs(x)
        slack = ca.fmin(
            ca.fmax(scales.spread, 1e-8 * magnitude), 1e-3 * magnitude
        )  # as in `Scales`
        size = ca.fmax(ca.fmin(magnitude, scales.spread + slack), scales.floor)
        size = ca.fmax(size, ca.fabs(end - x))
        error = ca.mmax(trial.error / (self.settings.tolerance * size + 1 / _HUGE))
        error = ca.if_else(error < _HUGE, error, _HUGE)

        shares = np.linspace(0, 1, self.panels + 1).tolist()
        l, c = map(
            list, zip(*(terms(trial.at(s), t + s * h, held)[1:] for s in shares), strict=True)
        )
        mean, peak = _mix(simpson(self.panels), l), ca.fmax(worst, reduce(ca.fmax, c))
        rough = ca.fabs(mean - _mix(simpson(self.panels // 2), l[::2]))
        unsettled = rough * h > _COST_TOLERANCE * (
            ca.fabs(cost) + h * reduce(ca.fmax, map(ca.fabs, l))
        )
        # Between samples c may rise by as much as it bends, which matters if that passes 0.
        near = (b + ca.fabs(a - 2 * b + e) for a, b, e in zip(c, c[1:], c[2:], strict=False))
        undecided = ca.mmax((reduce(ca.fmax, near) > 0) * (peak <= 0))
        doubt = ca.fmax(unsettled, undecided) * (h > _CLOSEST_LOOK * (t + left))

        accepted = (error <= 1) * (1 - doubt)
        factor = step_factor(error, trial.order, ca.fmax, ca.fmin, 6 - 5.75 * doubt)
        before = ca.vertcat(left, t, h * factor, cost, x, worst, last)
        after = ca.vertcat(h * (to_go - 1), t + h, h * factor, cost + h * mean, end, peak, c[-1])
        return ca.vertcat(*scalars, x, worst, last, held), ca.if_else(accepted, after, before)
