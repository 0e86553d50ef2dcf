"""Where a smooth path is sampled, over intervals of different lengths."""

import math

import numpy as np

from epi_lightning._numerics import simpson


def interval_grid(dt: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Times [points, n] at most `spacing` apart, and Simpson weights [points] for a mean."""
    panels = 2 * max(2, math.ceil(dt.max() / (2 * spacing)))
    return np.linspace(0.0, 1.0, panels + 1)[:, None] * dt, simpson(panels)
