"""A built-in policy as plain numbers, which is how the compiled closed loop takes it."""

from dataclasses import dataclass

import numpy as np

from epi_lightning._levels import Levels

FEATURE_LIMIT = 10.0  # deviations; keeps a wild observation from saturating the network


@dataclass(frozen=True)
class Architecture:
    """All that the machine code depends on."""

    hidden: tuple[int, ...]
    outputs: int
    activation: str
    squashed: bool = False  # by tanh, and not clipped
    filters: tuple[float, ...] | None = None  # each one's rate of decay; None without a memory
    limits_rates: bool = False
    announced: bool = True
    levels: Levels = ()


@dataclass(frozen=True)
class Actors:
    """Arrays have the agent first."""

    architecture: Architecture
    layers: list[
        tuple[np.ndarray, np.ndarray]
    ]  # weights [agents, in, out], biases [agents, 1, out]
    mean_dt: float
    mean: np.ndarray  # of each input
    std: np.ndarray
    # With a memory: the action before the first, its greatest fall and rise in a mean interval,
    # and the deviations by which a reading may leap before it counts as wild.
    first_action: np.ndarray | float = 0.0
    most_change: np.ndarray | float = 0.0
    leap: float = np.inf
