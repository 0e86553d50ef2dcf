"""The noise of whole episodes, drawn before they run, so that any simulator can follow it.

An interval's standard normals are the sensors', then those of `task.noise`, then the disturbances'.
"""

import math

import numpy as np

from epi_lightning.systems.core._system import System


def most_pieces(system: System) -> int:
    """Into which late controls can cut one interval."""
    clock, delay = system.config.clock, system.config.delay_range[1]
    return 1 + math.ceil(min(delay / max(clock.shortest, 1e-30), clock.episode_steps))


def noise_sizes(system: System, physics: np.ndarray) -> tuple[int, int, int]:
    disturbances = most_pieces(system) * math.prod(system.disturbance_draws)
    return len(system.sensor_noise), len(system.shaken_columns(physics)), disturbances


def split_noise(system: System, physics: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
    return np.split(noise, np.cumsum(noise_sizes(system, physics))[:-1], -1)


class Drawn(np.random.Generator):
    """What `System.advance` is given where an interval's disturbances have been drawn already."""

    def __init__(self, rng: np.random.Generator, system: System, normals: np.ndarray) -> None:
        super().__init__(rng.bit_generator)
        self._pieces = iter(
            normals.reshape(len(normals), -1, *system.disturbance_draws).swapaxes(0, 1)
        )

    def piece(self) -> np.ndarray:
        """The next one's normals, [episodes, *System.disturbance_draws]."""
        return next(self._pieces)
