"""Small numerical rules that both the simulators and the learners use."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

LARGEST = float(np.finfo(np.float32).max)  # that a network can be given


def runge_kutta_step(rate: Callable[[Any], Any], x: Any, step: Any) -> Any:
    """The classical step of order 4, on arrays, tensors or symbols, for where steps are fixed."""
    k1 = rate(x)
    k2 = rate(x + step / 2 * k1)
    k3 = rate(x + step / 2 * k2)
    return x + step / 6 * (k1 + 2 * (k2 + k3) + rate(x + step * k3))


@lru_cache(maxsize=128)
def simpson(panels: int) -> np.ndarray:
    """The weights that give a mean from `panels` + 1 evenly spaced samples. `panels` is even."""
    weights = np.resize([2.0, 4.0], panels + 1)
    weights[[0, -1]] = 1.0
    return weights / weights.sum()


def peak_fraction(values: np.ndarray) -> np.ndarray:
    """Where in [0, 1] evenly spaced samples [points, ...] peak, by a parabola through three."""
    last = len(values) - 1
    flat = values.reshape(last + 1, -1)
    # The same as argmax(0), which is several times slower along a short first axis.
    best = last - ((flat == flat.max(0)) * np.arange(last, -1, -1)[:, None]).max(0)
    middle = np.minimum(np.maximum(best, 1), last - 1)
    width = flat.shape[1]
    places = middle * width + np.arange(width)
    before, at, after = (flat.take(places + shift) for shift in (-width, 0, width))
    curvature = 2 * at - before - after
    vertex = middle + (after - before) / (2 * np.where(curvature > 0, curvature, 1))
    peak = np.where(curvature > 0, np.minimum(np.maximum(vertex, 0), last), best)
    return peak.reshape(values.shape[1:]) / last
