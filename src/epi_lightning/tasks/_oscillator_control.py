"""The oscillator's reference controllers: LQR, a barrier filter on it, and the optimum."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import cholesky, expm, solve_continuous_are, solve_triangular
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits
from torch import Tensor

from epi_lightning._errors import EpiError
from epi_lightning.systems.core._episodes import Controller
from epi_lightning.tasks._oscillator import Oscillator

_LEAD = np.array([1.0, 0.0, -1.0, 0.0])  # x1 - x2
_BARRIER_POLE = 8.0  # 1/s, twice over
_PLAN = [0.05] * 10 + [0.1] * 15  # s: what the optimal controller expects after this interval
_CELLS = 4  # of the grid, in each interval of a plan
_BACK_OFF = 5e-4  # m, covers the lead's overshoot between a plan's grid points
_WIDEST_CELL = 0.0125  # s, in the interval that is acted on: full force overshoots by less


def lqr_gain(system: Oscillator) -> np.ndarray:
    riccati = solve_continuous_are(system.A, system.B, system.Q, system.R)
    return np.linalg.solve(system.R, system.B.T @ riccati)


def barrier_filter(system: Oscillator, state: np.ndarray, force: np.ndarray) -> np.ndarray:
    """The nearest force with h'' + 2 p h' + p² h >= 0. The force does not enter h' itself."""
    speed = _LEAD @ system.A
    h, h_rate = system.config.gap - state @ _LEAD, -state @ speed
    slope = -speed @ system.B
    held = (
        force @ slope
        - state @ (speed @ system.A)
        + _BARRIER_POLE * (2 * h_rate + _BARRIER_POLE * h)
    )
    return force + np.maximum(-held, 0)[:, None] * slope / (slope @ slope)


@dataclass
class Plan:
    cost: float
    time: np.ndarray  # [cells + 1]
    state: np.ndarray  # [cells + 1, 4]
    action: np.ndarray  # [intervals, 2], in [-1, 1]


def _solve_qp(
    hessian: np.ndarray, slope: np.ndarray, rows: np.ndarray, bounds: np.ndarray
) -> np.ndarray | None:
    """Minimise u·Hu / 2 + slope·u where rows u <= bounds, through its dual's NNLS form."""
    root = cholesky(hessian, lower=True)
    centre = -solve_triangular(root, slope, lower=True)
    whitened = solve_triangular(root, rows.T, lower=True)
    system = np.vstack([-whitened, centre @ whitened - bounds])
    system /= np.linalg.norm(system, axis=0) + 1e-300
    wanted = np.eye(len(system))[-1]
    residual = system @ nnls(system, wanted, maxiter=20 * len(bounds))[0] - wanted
    if residual[-1] > -1e-10:
        return None
    return solve_triangular(root.T, centre - residual[:-1] / residual[-1])


# NumPy and SciPy each bring a BLAS, and on problems this small their threads only contend.
@threadpool_limits.wrap(limits=1, user_api="blas")
def optimal_plan(
    system: Oscillator,
    start: np.ndarray,
    intervals: np.ndarray,
    *,
    cells: int = 1,
    discount: float = 1.0,
    gap: float | None = None,
) -> Plan:
    """The best forces held over `intervals`, with x1 - x2 <= `gap` at every grid point.

    Each interval has `cells` cells of the grid, on which the state cost is trapezoidal.
    """
    steps, limit = np.repeat(intervals / cells, cells), system.config.max_force
    generator = np.block([[system.A, system.B * limit], [np.zeros((2, 6))]])
    flows = {step: expm(generator * step)[:4] for step in np.unique(steps)}
    # State k is response[k] @ (1, actions).
    response = np.zeros((len(steps) + 1, 4, 1 + 2 * len(intervals)))
    response[0, :, 0] = start
    for k, step in enumerate(steps):
        held = 1 + 2 * (k // cells)
        response[k + 1] = flows[step][:, :4] @ response[k]
        response[k + 1, :, held : held + 2] += flows[step][:, 4:]
    time = np.concatenate([[0.0], steps.cumsum()])
    fading = discount**time
    weights = fading * (np.append(steps, 0) + np.append(0, steps)) / 2
    weighted = weights[:, None, None] * (system.Q @ response)
    form = np.concatenate(response).T @ np.concatenate(weighted)
    durations = (steps * (fading[1:] + fading[:-1]) / 2).reshape(-1, cells).sum(1)
    form[1:, 1:] += np.kron(np.diag(durations), system.R * limit**2)

    identity, lead = np.eye(2 * len(intervals)), _LEAD @ response[1:]
    rows, bounds = [identity, -identity], [np.ones(2 * len(identity))]
    if (gap := system.config.gap if gap is None else gap) < np.inf:
        rows, bounds = [*rows, lead[:, 1:]], [*bounds, gap - lead[:, 0]]
    action = _solve_qp(form[1:, 1:], form[1:, 0], np.vstack(rows), np.concatenate(bounds))
    if action is None:
        raise EpiError(f"no control keeps the oscillator safe from {np.round(start, 3).tolist()}")
    affine = np.append(1.0, action)
    return Plan(float(affine @ form @ affine), time, response @ affine, action.reshape(-1, 2))


def plan_ahead(
    system: Oscillator, state: np.ndarray, dt: float, discount: float = 1.0, cells: int = _CELLS
) -> Plan:
    """The optimum from `state`, given only the coming interval."""
    intervals, gap = np.array([dt, *_PLAN]), system.config.gap - _BACK_OFF
    gap = max(gap, float(state @ _LEAD))
    try:
        return optimal_plan(system, state, intervals, cells=cells, discount=discount, gap=gap)
    except EpiError:
        return optimal_plan(system, state, intervals, cells=cells, discount=discount, gap=np.inf)


def reference_controller(system: Oscillator, name: str) -> Controller:
    """`lqr`, `barrier` or `qp`, each saturated."""
    gain, limit = lqr_gain(system), system.config.max_force

    def control(observation: Tensor, dt: Tensor) -> Tensor:
        state = observation[:, 0].double().numpy()
        if name == "qp":
            plans = [
                plan_ahead(system, x, step, cells=max(_CELLS, math.ceil(step / _WIDEST_CELL)))
                for x, step in zip(state, dt.tolist(), strict=True)
            ]
            action = np.array([plan.action[0] for plan in plans])
        else:
            force = -state @ gain.T
            action = (barrier_filter(system, state, force) if name == "barrier" else force) / limit
        return torch.from_numpy(action.clip(-1, 1))[..., None]

    return control
