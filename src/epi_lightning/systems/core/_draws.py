"""Scenarios that hold all their draws, so that an episode is the same in any batch."""

from dataclasses import replace

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import draw_places
from epi_lightning.systems.core._noise import noise_sizes
from epi_lightning.systems.core._system import System

_BLOCK, _BLOCK_NUMBERS = 1024, 2**20  # episodes that are drawn at once, and their draws at most


def completed(
    system: System, scenarios: Scenarios, rng: np.random.Generator, noise: bool = True
) -> Scenarios:
    """With the delays, gains and `noise` that they would otherwise draw on their way."""
    if scenarios.actuators is None and not system.config.has_ideal_actuators:
        scenarios = replace(scenarios, actuators=draw_places(system, len(scenarios), rng))
    if noise and scenarios.noise is None and (size := sum(noise_sizes(system, scenarios.physics))):
        scenarios = replace(
            scenarios, noise=rng.standard_normal((*scenarios.intervals.shape, size))
        )
    return scenarios


def signal_numbers(system: System) -> int:
    """That a compiled loop is given for one episode."""
    clock = system.config.clock
    return (
        system.signals.numbers(clock.episode_steps * clock.mean_interval) if system.signals else 0
    )


def block_size(system: System) -> int:
    """How many episodes to draw at once."""
    physics = system.start(1, np.random.default_rng(0))
    draws = system.config.clock.episode_steps * (1 + sum(noise_sizes(system, physics)))
    draws += signal_numbers(system)
    return max(8, min(_BLOCK, _BLOCK_NUMBERS // draws))
