"""What users put into a system's `signals`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Series:
    """Samples `every` seconds apart. Each is held until the next, and the last for ever.

    `values` is an array with a row for each episode, one long record to cut episodes from, or the
    path of a table file whose `column`, by default the signal's name, is such a record.
    Agents also see the next `preview` samples. The forecast of the k-th misses it by a random walk
    of deviation `error` * sqrt(k).
    The last share `held_out` of the data is kept from training, and scores are taken on it. With 0
    the data is all that can happen, and a certificate covers nothing else.
    """

    values: Any
    every: float
    preview: int = 0
    _: KW_ONLY
    column: str | None = None
    error: float = 0.0
    held_out: float = 0.2


@dataclass(frozen=True)
class Steps:
    """A set point that jumps without notice, to a uniform value from `low` to `high`.

    It keeps each for a uniform time in the range `hold`, in seconds.
    """

    low: float
    high: float
    hold: Sequence[float] | float
