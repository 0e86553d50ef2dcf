"""One trial step of many episodes, each of its own length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import RK45

from epi_lightning.systems.integration._flow import NODES, Rate
from epi_lightning.systems.integration._methods import GAMMA, dormand_prince, rodas


@dataclass
class Trial:
    end: np.ndarray  # [m, d]
    nodes: np.ndarray  # [NODES, m, d]
    error: np.ndarray  # [m, d], an estimate of its magnitude
    rates: np.ndarray  # [stages, m, d]; the last is at `end`


_AT_NODES = NODES[:, None] ** np.arange(1, 5) @ RK45.P.T


def _mix(weights: Any, vectors: Sequence[np.ndarray]) -> np.ndarray:
    mixed = weights @ np.array(vectors).reshape(len(vectors), -1)
    return mixed.reshape(mixed.shape[:-1] + vectors[0].shape)


def explicit_step(
    rate: Rate, x: np.ndarray, t: np.ndarray, step: np.ndarray, slope: np.ndarray
) -> Trial:
    """`slope` is the rate at `x`."""
    h = step[:, None].repeat(x.shape[1], 1)
    end, rates, error = dormand_prince(
        lambda x, share: rate(x, t + share * step), lambda *terms: h * _mix(*terms), x, slope
    )
    return Trial(end, x + h * _mix(_AT_NODES, rates), np.abs(error), np.array(rates))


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
    inverse = _inverse(np.eye(x.shape[1]) - GAMMA * h[..., None] * jacobian)

    def solve(right: np.ndarray) -> np.ndarray:
        return GAMMA * h * np.einsum("mij,mj->mi", inverse, right)

    at, rates, errors = rodas(
        lambda x, share: rate(x, t + share * step), _mix, solve, x, h, slope, h * drift
    )
    nodes = at(NODES[:, None, None])
    rates.append(rate(nodes[-1].copy(), t + step))
    return Trial(nodes[-1], nodes, np.abs(errors).max(0), np.array(rates))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN for a singular matrix, so that its step is refused and the others' are not."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return matrices * np.nan
        return np.concatenate([_inverse(matrix[None]) for matrix in matrices])
