"""Error control for a batch in which every episode has its own step.

SciPy's solvers take one system. Given a batch as one, they give every episode the step of the
hardest, and one that diverges stops them all. `benchmarks/integrator.py` compares the two.
"""

from dataclasses import dataclass, replace

import numpy as np

from epi_lightning._errors import EpiError
from epi_lightning._numerics import LARGEST
from epi_lightning.systems.integration._flow import (
    Field,
    Pieces,
    Rate,
    Scales,
    derivatives,
    rounds_state,
    smooth_slopes,
)
from epi_lightning.systems.integration._methods import step_factor
from epi_lightning.systems.integration._steps import explicit_step, stiff_step

# Of `Scales.size`, for the estimate of the lower order. The step that is kept errs less.
TOLERANCE = 5e-5
ROUGH_TOLERANCE = 2e-3  # for noisy episodes, which are learned from and never scored
_ROUNDING = 2.5e-7  # of a state that f rounds to float32: no step would resolve less

# Shares of an interval.
_VANISHED = 1e-13  # a step that has shrunk to this follows a blow-up, or the edge of f's domain
_BLIND = 1e-9  # a step so short may move a component from 0 before its size is known
_SLIDING = 1 / 16  # the step along a switch in f, such as dry friction, where none is accurate

_UNKNOWN_SPREAD = 30  # times the distance moved in this interval stands in for it
_WINDOW = 8  # attempts, after which an episode's pace is judged
_SLOW = 12  # attempts still to go at that pace, from which it pays to ask for the cause
_STALLED = 200  # and from which, after three windows with a jump, a switch is given up on
_JUMP = 30  # rates that vary this many times more than their slopes explain have a jump
_MOST_RAISED = 20  # trial steps on which f may raise before that is taken for its own fault


@dataclass
class Flow:
    """One interval of n episodes."""

    end: np.ndarray  # [n, d]; the start, where it diverged
    pieces: Pieces  # of the episodes that did not diverge
    diverged: np.ndarray  # [n]
    sliding: np.ndarray  # [n], where steps were taken along a switch without error control
    attempts: np.ndarray  # [n], steps, with the refused


@dataclass
class Integrator:
    scales: Scales
    max_step: float = np.inf
    budget: float = 10_000.0  # attempts in an interval, beyond those that `max_step` asks for
    controlled: bool = True  # False for an f that draws noise, whose error no step would reduce
    tolerance: float = TOLERANCE
    least_steps: int = 0  # in an interval, so that a brief pulse in f is not stepped over
    least_pieces: int = 0  # of an interval's path, each of which `Quadrature` samples

    def finer(self) -> "Integrator":
        return replace(
            self,
            tolerance=self.tolerance / 100,
            budget=4 * self.budget,
            least_steps=max(8, 4 * self.least_steps),
            least_pieces=max(64, 4 * self.least_pieces),
        )

    def in_parts(self, parts: int) -> "Integrator":
        """For each of so many parts of an interval, which share its least steps and pieces."""
        steps, pieces = -(-self.least_steps // parts), -(-self.least_pieces // parts)
        return replace(self, least_steps=steps, least_pieces=pieces)

    def __call__(self, field: Field, x: np.ndarray, dt: np.ndarray) -> Flow:
        with np.errstate(all="ignore"):
            return _Interval(self, field, x, dt).run()


class _Interval:
    """Explicit steps, then implicit ones for the episodes that prove stiff. Arrays are [n, ...]."""

    def __init__(self, settings: Integrator, field: Field, x: np.ndarray, dt: np.ndarray) -> None:
        self.settings, self.field, self.start, self.dt = settings, field, x, dt
        self.x, self.step = x.copy(), dt.copy()
        self.t, self.least_step, self.attempts = np.zeros((3, len(x)))
        self.mark, self.stalls = np.zeros((2, len(x)))  # the window's start; stalled windows
        self.swing, self.travel = np.zeros((2, *x.shape))  # of rates and states, in the window
        self.diverged, self.stiff = np.zeros((2, len(x)), dtype=bool)
        self.floor = np.zeros(x.shape)  # as in `Scales`, but from the rates of this interval
        self.pieces: list[Pieces] = []
        self.max_step = np.full(len(x), settings.max_step)
        # Episodes that move alike are stepped and sampled at different times, and so see more.
        self.stagger = np.arange(1, len(x) + 1) * (5**0.5 - 1) / 2 % 1
        if settings.controlled and settings.least_steps:
            steps = settings.least_steps * (1 + self.stagger / 2)
            self.max_step = np.minimum(dt / steps, settings.max_step / 2)
        if not settings.controlled:
            self.least_step = np.minimum(dt / 4, settings.max_step)
            self.step = self.least_step.copy()

    def run(self) -> Flow:
        rows = np.arange(len(self.x))
        rate = self.field(rows)
        self.slope = np.array(rate(self.x.copy(), self.t), dtype=float, order="C")
        spread = self.settings.scales.spread
        offset = np.where(spread < np.inf, np.abs(self.x) > 1e3 * spread, self.slope != 0)
        offset &= self.settings.controlled
        self.rounded = rounds_state(self.field, rows, self.x, self.t, offset)
        self._finish(rate, rows)
        if len(rows := np.flatnonzero(self.stiff & ~self.diverged)):
            self._finish(self.field(rows), rows)
        if not np.abs(self.x).max() < LARGEST:
            self.diverged |= ~(np.abs(self.x).max(-1) < LARGEST)
        pieces = Pieces.join(self.pieces)
        if self.diverged.any():
            self.x[self.diverged] = self.start[self.diverged]
            pieces = pieces[~self.diverged[pieces.rows]]
        if self.settings.least_pieces:
            parts = np.ceil(self.settings.least_pieces * pieces.length / self.dt[pieces.rows])
            pieces = pieces.divided(parts.astype(int), self.stagger[pieces.rows])
        return Flow(self.x, pieces, self.diverged, self.least_step > 0, self.attempts)

    def _scales(self, rows: np.ndarray, x: np.ndarray) -> Scales:
        """Where a spread is unknown, a large offset must still not count as the state's size."""
        scales = self.settings.scales
        if (known := scales.spread < np.inf).all():
            return scales
        moved = _UNKNOWN_SPREAD * np.abs(x - self.start[rows])
        return Scales(np.where(known | ~(moved > 0), scales.spread, moved), scales.floor)

    def _finish(self, rate: Rate, rows: np.ndarray) -> None:
        raised = 0
        while True:
            try:
                going = self._attempt(rate, rows)
            except EpiError:
                # A trial step that is too long reaches states that no episode does.
                if (raised := raised + 1) > _MOST_RAISED:
                    raise
                self.step[rows] /= 5
                continue
            if not going.all():
                if not len(rows := rows[going]):
                    return
                rate = self.field(rows)

    def _attempt(self, rate: Rate, rows: np.ndarray) -> np.ndarray:
        """Try a step in each of `rows`, and return where more of that kind are to come."""
        x, t, dt, slope = self.x[rows], self.t[rows], self.dt[rows], self.slope[rows]
        settings, stiff = self.settings, self.stiff[rows[0]]
        to_go = np.ceil((dt - t) / np.minimum(self.step[rows], self.max_step[rows]) - 1e-9)
        step = (dt - t) / np.maximum(to_go, 1)
        if stiff:
            slopes = derivatives(self.field, rows, x, t, step, self._scales(rows, x))
            trial = stiff_step(rate, x, t, step, slope, *slopes)
        else:
            trial = explicit_step(rate, x, t, step, slope)

        size = self._scales(rows, trial.end).size(x)
        size = np.maximum(size, np.abs(trial.end - x) + self.floor[rows])
        if not settings.scales.floor.all():
            size[(x == 0) & (settings.scales.floor == 0) & (step <= _BLIND * dt)[:, None]] = np.inf
        noise = _ROUNDING * np.abs(x) * self.rounded[rows]
        errors = trial.error / (settings.tolerance * size + noise + 1e-300)
        error = np.ascontiguousarray(errors.T).max(0)  # NumPy is slow along a short last axis
        error[np.isnan(error)] = np.inf
        least = self.least_step[rows]
        accepted = (error <= 1) | ((step <= 1.001 * least) & (error < np.inf))

        kept = slice(None) if accepted.all() else accepted
        moved = rows[kept]
        self.pieces.append(Pieces(rows, t, step, trial.nodes.swapaxes(0, 1))[kept])
        self.x[moved], self.t[moved] = trial.end[kept], (t + step)[kept]
        self.attempts[rows] += 1
        going = ~accepted | (to_go > 1)
        if not going.any():
            return going

        self.slope[moved] = trial.rates[-1, kept]
        factor = step_factor(error, 4 if stiff else 5, np.maximum, np.minimum)
        self.step[rows] = np.maximum(step * factor, least)
        spent = self.attempts[rows] > settings.budget + 2 * dt / self.max_step[rows]
        failed = going & (spent | (self.step[rows] < _VANISHED * dt))
        self.diverged[rows] = failed
        if (attempts := self.attempts[rows[0]]) > _WINDOW:
            rates = trial.rates[:, kept]
            self.swing[moved] += np.ptp(rates, axis=0)
            self.travel[moved] += step[kept, None] * np.abs(rates).max(0)
        if attempts % _WINDOW == 0 and settings.controlled:
            self._examine(rows[going])
        return going & ~failed & (self.stiff[rows] == stiff)

    def _examine(self, rows: np.ndarray) -> None:
        """Steps that stay short are held back by stiffness, or by a switch in f."""
        t, dt = self.t[rows], self.dt[rows]
        progress = t - self.mark[rows]
        swing, travel = self.swing[rows], np.c_[self.travel[rows], progress]
        pace = progress / _WINDOW
        self.mark[rows], self.swing[rows], self.travel[rows] = t, 0, 0
        self.stalls[rows] *= dt - t > _STALLED * pace
        slow = (dt - t > _SLOW * pace) & (pace > 0) & (self.step[rows] < self.max_step[rows])
        if not slow.any():
            return
        rows, t, dt, pace = rows[slow], t[slow], dt[slow], pace[slow]
        x = self.x[rows]
        slopes = smooth_slopes(self.field, rows, x, t, pace, self._scales(rows, x))
        fastest = np.abs(np.linalg.eigvals(slopes[..., :-1])).max(-1)
        # Without this, steps would shrink with a component that approaches a switch at 0.
        self.floor[rows] = 1e-2 * np.abs(self.slope[rows]) * np.minimum(dt, 1 / fastest)[:, None]

        explained = np.einsum("mij,mj->mi", np.abs(slopes), travel[slow])
        jumps = (swing[slow] > _JUMP * explained + 1e-3 * np.abs(self.slope[rows])).any(-1)
        self.stalls[rows] += jumps & (dt - t > _STALLED * pace)
        sliding = self.stalls[rows] >= 3
        self.least_step[rows[sliding]] = (
            _SLIDING * dt[sliding] / max(1, self.settings.least_steps / 2)
        )
        self.stiff[rows] |= fastest * np.maximum(pace, self.least_step[rows] / 2) > 1
        self.step[rows] = np.maximum(self.step[rows], self.least_step[rows])
