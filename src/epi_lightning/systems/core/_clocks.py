"""Decision intervals."""

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.config.schema._tasks import ClockConfig

ROUNDING = 1e-6  # of a step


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


def whole_steps(dt: np.ndarray, step: float, advice: str = "") -> np.ndarray:
    """How many steps of a system that cannot cut one make each interval."""
    steps = np.maximum(1, np.rint(dt / step))
    if (uneven := np.abs(dt / step - steps) > ROUNDING * steps).any():
        raise ConfigError(
            f"task.clock has an interval of {dt[uneven][0]:g} s, and the system takes only whole "
            f"steps of {step:g} s. Use a fixed or list clock of their multiples, or an irregular "
            f"one with that tick.{advice}"
        )
    return steps.astype(np.int64)


def told_intervals(clock: ClockConfig, intervals: np.ndarray) -> np.ndarray:
    """The `dt` that a policy is given before each of `intervals` [steps, episodes]."""
    if clock.announced:
        return intervals
    return np.vstack([np.full(intervals.shape[1], clock.mean_interval), intervals[:-1]])
