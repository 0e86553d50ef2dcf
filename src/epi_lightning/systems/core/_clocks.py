"""Decision intervals."""

import numpy as np

from epi_lightning.config.schema._tasks import ClockConfig


def draw_intervals(clock: ClockConfig, episodes: int, rng: np.random.Generator) -> np.ndarray:
    """Intervals in seconds, [episodes, steps]."""
    shape = (episodes, clock.episode_steps)
    if clock.kind == "list":
        return np.tile(np.asarray(clock.intervals, dtype=float), (episodes, 1))
    if clock.kind == "fixed":
        intervals = np.full(shape, clock.dt)
        intervals[:, -1] = clock.duration - clock.dt * (shape[1] - 1)
        return intervals
    if clock.kind == "uniform":
        return rng.uniform(clock.low, clock.high, shape)
    if clock.tick is not None:
        fewest, most = round(clock.low / clock.tick), round(clock.high / clock.tick)
        return clock.tick * rng.integers(fewest, most, shape, endpoint=True)
    spare = clock.duration - clock.low * clock.steps
    return clock.low + spare * rng.dirichlet(np.ones(clock.steps), episodes)
