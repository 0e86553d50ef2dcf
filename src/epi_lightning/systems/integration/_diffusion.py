"""White noise on the rates, beyond its mean over a part of an interval.

The integrator holds that mean. What it leaves out is Gaussian for the plant's linearisation, with
covariances that follow exactly from joining two halves of a part, again and again.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_lightning.systems.integration._quadrature import Measure

RESOLVED = 0.015  # the residual's share of the variance, in a part of half a time constant
_FINER = 3  # halvings below any that is used, which leave out 1/64 of a covariance
_MOST_DEPTH = 50
_MANY = 16  # excursions of c in a part, from which it is stationary noise, and no bridge
REACH = 3  # deviations to a sigma point, so that a c that is only a flag is felt
LASTING = 2 / 3  # a Brownian bridge's mean variance, as a share of that at its middle


class Residual(NamedTuple):
    """Of n intervals. Each covariance is given as L [n, d, d], and is L Lᵀ."""

    halvings: np.ndarray  # [n], of each interval into equal parts
    needed: np.ndarray  # [n], those that would resolve it
    at_end: np.ndarray  # of a part
    at_middle: np.ndarray  # about the chord between its ends
    lasting: np.ndarray  # [n], its mean variance over a part, as a share of that
    excursions: np.ndarray  # [n, k], of each c in a part, which are as good as independent


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(1, 2).copy()  # NumPy multiplies a view several times more slowly


def _outer(columns: np.ndarray) -> np.ndarray:
    return columns @ _transposed(columns)


def _factor(covariance: np.ndarray) -> np.ndarray:
    """It may be singular, and is as good as lost where it has overflowed."""
    sound = np.abs(covariance).max((1, 2), keepdims=True) < 1e200
    covariance = np.where(sound, covariance, 0.0)
    deviation = np.sqrt(covariance.diagonal(0, 1, 2).clip(0))[..., None]
    correlation = np.nan_to_num(covariance / _outer(deviation), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(correlation)
    return deviation * vectors * np.sqrt(values.clip(0))[:, None]


def residual(
    slopes: np.ndarray, deviation: np.ndarray, dt: np.ndarray, share: float, least: int, most: int
) -> Residual:
    """`slopes` [n, d + k, d] are the Jacobians of f and c. Parts are halved until no component's
    or constraint's residual is more than a `share` of its variance over the interval."""
    count, size = len(dt), len(deviation)
    jacobian, gradients, identity = slopes[:, :size], slopes[:, size:], np.eye(size)
    speed = (np.abs(jacobian).sum(-1).max(-1) * dt).max()
    depth = min(max(least, math.ceil(math.log2(1 + min(speed, 1e30))) + 2) + _FINER, _MOST_DEPTH)
    h = dt[:, None, None] / 2**depth
    small = jacobian * h
    mean = identity + small @ (identity / 2 + small / 6)
    # The flow, and the response to a unit increment that is spread over the part.
    flow, response = identity + small @ mean, (mean * deviation)[..., deviation > 0]
    ladder = [(flow, 0 * flow, h * _outer(response))]  # the residual's covariance, and the held's
    for _ in range(depth):
        early, rest = flow @ response, ladder[-1][1]
        rest = flow @ rest @ _transposed(flow) + rest + h / 2 * _outer(early - response)
        flow, response, h = flow @ flow, (early + response) / 2, 2 * h
        ladder.append((flow, rest, h * _outer(response)))
    flows, rests, helds = map(np.stack, zip(*ladder[::-1], strict=True))  # by their halvings

    def variances(covariance: np.ndarray) -> np.ndarray:
        of_c = (gradients @ covariance * gradients).sum(-1)
        return np.concatenate([covariance.diagonal(0, -2, -1), of_c], -1)

    whole = rests[0] + helds[0]
    left, total, rounding = variances(rests), variances(whole), 1e-12 * variances(whole * identity)
    needed = (left > share * total + rounding).any(-1).argmin(0)
    each = (left > RESOLVED * total + rounding).argmin(0)[:, size:]
    halvings, rows = needed.clip(least, min(most, depth - 1)), np.arange(count)
    flow, rest, held = (it[halvings + 1, rows] for it in (flows, rests, helds))
    end, lean = rests[halvings, rows], identity - flow / 2
    middle = lean @ (rest + held) @ _transposed(lean) + (rest + held) / 4
    mean = (2 * rest + held + end) / 3  # of the residual over a part, be it slow or fast
    lasting = (mean / middle).diagonal(0, 1, 2)[:, deviation > 0].mean(-1)
    excursions = 2.0 ** (each - halvings[:, None] - 1)
    return Residual(
        halvings, needed, _factor(end), _factor(middle), np.nan_to_num(lasting), excursions
    )


def leading_residual(
    slopes: np.ndarray, deviation: np.ndarray, dt: np.ndarray, halvings: int
) -> Residual:
    """To leading order in a part's length, which overstates it where the parts are too long.

    Its factors have a column for each disturbed component, so a draw means the same in any code.
    """
    h, moves = dt[:, None, None] / 2**halvings, np.diag(deviation)[:, deviation > 0]
    at_end = slopes[:, : len(deviation)] @ moves * h * np.sqrt(h / 12)
    each, lasting = np.full(len(dt), halvings), np.full(len(dt), LASTING)
    return Residual(each, each, at_end, moves * np.sqrt(h) / 2, lasting, np.ones((len(dt), 1)))


def between_ends(
    measure: Measure,
    ends: np.ndarray,
    h: np.ndarray,
    factor: np.ndarray,
    excursions: np.ndarray,
    fall: np.ndarray,
    smooth: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What the residual at a part's middle adds to l, and the peak of c along a Brownian bridge.

    `ends` [2, n, d] are the part's states, and `draws` [2, n, k] are standard normal. `smooth`
    [n, k] is the peak without the residual, from which that path has a `fall` to its end.
    """

    def at(points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = points.shape[:-1]
        rows, times = (np.broadcast_to(it, shape).ravel() for it in (np.arange(len(h)), times))
        l, c = measure(rows, points.reshape(len(rows), -1), times)
        return l.reshape(shape), c.reshape(*shape, -1)

    moves = factor.transpose(2, 0, 1)[np.abs(factor).any((0, 1))]
    sigma_points = ends + REACH * np.r_[np.zeros((1, *ends.shape[1:])), moves, -moves][:, None]
    l, c = at(sigma_points, np.stack([0 * h, h]))
    cost = np.nan_to_num(l[1:] - l[0], posinf=0, neginf=0).sum((0, 1)) / (4 * REACH**2)
    is_later = c[0, 1] >= c[0, 0]
    higher = np.where(is_later, c[:, 1], c[:, 0])
    ahead, behind = np.split(np.nan_to_num(higher[1:] - higher[0], posinf=0, neginf=0) / REACH, 2)
    # A jump in c shows on one side only.
    steep, gentle = (np.sqrt(it(ahead**2, behind**2).sum(0)) for it in (np.maximum, np.minimum))
    gap, energy = np.nan_to_num(np.abs(c[0, 1] - c[0, 0]) / steep), (draws**2).sum(0)
    rise = (np.sqrt(gap**2 + 4 * energy) - gap) / 2  # above the higher end, in deviations
    # The largest of many excursions from the smooth path. Their variance is 4/5 of the middle's.
    largest = np.sqrt(0.8 * (energy + 2 * np.log(excursions.clip(1))))
    reached = np.nan_to_num((higher[0] - smooth + fall) / steep)
    rise = np.where(excursions < _MANY, rise, (largest - reached).clip(0))
    # c is called where the bridge peaks, since it need not be linear.
    uphill = np.nan_to_num(rise * (ahead - behind) / np.linalg.norm(ahead - behind, axis=0))
    points = np.where(is_later.T[..., None], *ends[::-1]) + np.einsum("jnk,jnd->knd", uphill, moves)
    peak = at(points, is_later.T * h)[1].diagonal(0, 0, 2)
    is_level = np.minimum(fall, smooth - c[0, 0]) > gentle / 50  # at a peak between the ends
    smooth = smooth + is_level * gentle * np.sqrt(energy)
    return cost, np.maximum(smooth, np.fmax(peak, higher[0]))
