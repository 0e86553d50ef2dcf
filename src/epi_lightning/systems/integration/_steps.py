"""One trial step of many episodes, each of its own length."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from epi_lightning.systems.integration._flow import NODES, Rate


@dataclass
class Trial:
    end: np.ndarray  # [m, d]
    nodes: np.ndarray  # [NODES, m, d]
    error: np.ndarray  # [m, d], an estimate of its magnitude
    rates: np.ndarray  # [stages, m, d]; the last is at `end`


_STAGES = [(RK45.A[stage, :stage], RK45.C[stage]) for stage in range(1, 6)] + [(RK45.B, 1.0)]
_AT_NODES = NODES[:, None] ** np.arange(1, 5) @ RK45.P.T


def explicit_step(
    rate: Rate, x: np.ndarray, t: np.ndarray, step: np.ndarray, slope: np.ndarray
) -> Trial:
    """Dormand and Prince's pair of orders 5 and 4. `slope` is the rate at `x`."""
    h = step[:, None].repeat(x.shape[1], 1)
    rates = np.empty((7, *x.shape))
    rates[0], flat = slope, rates.reshape(7, -1)
    for index, (weights, share) in enumerate(_STAGES, 1):
        end = x + h * (weights @ flat[:index]).reshape(x.shape)
        rates[index] = rate(end, t + share * step)
    nodes = x + h * (_AT_NODES @ flat).reshape(-1, *x.shape)
    return Trial(end, nodes, h * np.abs(RK45.E @ flat).reshape(x.shape), rates)


# The tableau of RODAS, Hairer and Wanner's stiffly accurate Rosenbrock pair of orders 4 and 3.
_GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_POINTS = (
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1.0],
)
_COUPLINGS = (
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
)
_TIMES = 0.386, 0.21, 0.63, 1.0, 1.0
_DRIFTS = -0.1043, 0.1035, -0.0362, 0.0, 0.0
_BENDS = np.array(
    [
        [10.12623508344586, -0.6762803392801253],
        [-7.487995877610167, 6.087714651680015],
        [-34.80091861555747, 16.43084320892478],
        [-7.992771707568823, 24.76722511418386],
        [1.025137723295662, -6.594389125716872],
    ]
).T


def stiff_step(
    rate: Rate,
    x: np.ndarray,
    t: np.ndarray,
    step: np.ndarray,
    slope: np.ndarray,
    jacobian: np.ndarray,
    drift: np.ndarray,
) -> Trial:
    """`jacobian` [m, d, d] and `drift` [m, d] are the rate's derivatives in the state and time."""
    h = step[:, None]
    inverse = _inverse(np.eye(x.shape[1]) - _GAMMA * h[..., None] * jacobian)

    def solve(right: np.ndarray) -> np.ndarray:
        return _GAMMA * h * np.einsum("mij,mj->mi", inverse, right)

    moves = np.empty((6, *x.shape))
    moves[0], flat = solve(slope + _GAMMA * h * drift), moves.reshape(6, -1)
    rates = np.empty((7, *x.shape))
    tableau = zip(_POINTS, _COUPLINGS, _TIMES, _DRIFTS, strict=True)
    for index, (weights, couplings, share, lead) in enumerate(tableau, 1):
        offset, coupled = (np.array([weights, couplings]) @ flat[:index]).reshape(2, *x.shape)
        rates[index] = rate(x + offset, t + share * step)
        moves[index] = solve(rates[index] + coupled / h + lead * h * drift)
    change = offset + moves[5]
    bend, twist = (_BENDS @ flat[:5]).reshape(2, *x.shape)
    shares = NODES[:, None, None]
    nodes = x + shares * (change + (1 - shares) * (bend + shares * twist))
    # A stiff component can end in the right place by a wrong path, and c is watched on the path.
    astray = solve(rate(nodes[2].copy(), t + step / 2) - (change + twist / 4) / h)
    error = np.maximum(np.abs(moves[5]), np.abs(astray))
    rates[0], rates[-1] = slope, rate(x + change, t + step)
    return Trial(x + change, nodes, error, rates)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN for a singular matrix, so that its step is refused and the others' are not."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return matrices * np.nan
        return np.concatenate([_inverse(matrix[None]) for matrix in matrices])
