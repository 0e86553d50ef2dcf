"""Means and maxima of a smooth path over intervals of different lengths."""

import math
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=128)
def _simpson(panels: int) -> tuple[np.ndarray, np.ndarray]:
    weights = np.full(2 * panels + 1, 2.0)
    weights[1::2] = 4.0
    weights[[0, -1]] = 1.0
    return np.linspace(0.0, 1.0, len(weights)), weights / weights.sum()


def interval_grid(dt: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Times [points, n] at most `spacing` apart, and Simpson weights [points] for a mean."""
    fractions, weights = _simpson(max(2, math.ceil(dt.max() / (2 * spacing))))
    return fractions[:, None] * dt, weights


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
    vertex = middle + (after - before) / (2 * np.maximum(curvature, 1e-300))
    peak = np.where(curvature > 0, np.minimum(np.maximum(vertex, 0), last), best)
    return peak.reshape(values.shape[1:]) / last
