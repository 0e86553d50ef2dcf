"""The changes that have margins, and the levels at which each is tried."""

import inspect
import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._idle import unread_keys
from epi_lightning.config._layers import flatten
from epi_lightning.config.schema._tasks import LONG_RUN
from epi_lightning.systems.core._system import System
from epi_lightning.verification.trials._performance import performance
from epi_lightning.verification.trials._trials import Subject

_MOST_EXCUSED = 0.02
BISECTIONS = 3
_SLOWER = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0)
_DELAYS = (0.05, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)  # mean intervals
_SENSOR_NOISE = (0.01, 0.03, 0.1, 0.2, 0.5, 1.0)  # deviations of each observation
_GAIN_ERRORS = (0.02, 0.05, 0.1, 0.2, 0.5)
_STRAYS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)  # of each control's range, either way
_FACTORS = (1.02, 1.05, 1.1, 1.25, 1.5, 2.0, 4.0)
_TOWARDS_A_LIMIT = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0)


@dataclass
class Margin:
    """One change, made larger along `ladder` until most episodes violate."""

    name: str  # one of `planned_margins`, or a task.* key
    unit: str
    nominal: float
    ladder: list[float]
    grain: float | None = None  # levels are whole multiples of it
    tolerated: float | None = None  # with no violation there, nor at any level before it
    violates_at: float | None = None
    curve: list[list[float]] = field(default_factory=list)  # levels, and the share that violates
    note: str = ""

    def levels(self, already: np.ndarray) -> Generator[float, np.ndarray | str]:
        """Yields levels to try, and is sent which episodes violate there, or why none can run.

        The few episodes that violate `already`, with no change, are not the change's doing.
        """
        self._excused = already & (already.mean() <= _MOST_EXCUSED)
        self._record(self.nominal, already)
        if self._excused.any():
            self.note = f"leaves out {already.sum()} violating with no change"
        for level in dict.fromkeys(map(self._rounded, self.ladder)):
            rounded_back = self.grain and level < self.nominal < self.ladder[-1]
            if level == self.nominal or rounded_back or self.curve[-1][1] > 0.5:
                continue
            if isinstance(unsafe := (yield level), str):
                self.note = f"{level:g} cannot be run: {unsafe}"
                break
            self._record(level, unsafe, decides=self.violates_at is None)
        for _ in range(BISECTIONS):
            if self.tolerated is None or self.violates_at is None:
                break
            level = self._rounded((self.tolerated + self.violates_at) / 2)
            if level in (self.tolerated, self.violates_at):
                break
            if not isinstance(unsafe := (yield level), str):
                self._record(level, unsafe)
        self.curve.sort()

    def _rounded(self, level: float) -> float:
        return self.grain * round(level / self.grain) if self.grain else level

    def _record(self, level: float, unsafe: np.ndarray, decides: bool = True) -> None:
        self.curve.append([level, float(unsafe.mean())])
        if decides and (unsafe & ~self._excused).any():
            self.violates_at = level
        elif decides:
            self.tolerated = level


@dataclass
class LongRun(Margin):
    """One run answers for every level, since it tells when each episode first violates."""

    performance: dict[str, Any] | None = None

    def levels(self, already: np.ndarray) -> Generator[float, Any]:
        if not isinstance(first := (yield LONG_RUN), str):
            first, self.performance = first[0], performance(first[1])
        walk = super().levels(already)
        with suppress(StopIteration):
            level = next(walk)
            while True:
                level = walk.send(first if isinstance(first, str) else first <= level)


def _numbers(system: System) -> dict[str, Any]:
    """The task's numeric settings, with the arguments that a user's class leaves at a default."""
    values = flatten(asdict(system.config), "task.")
    if (user := getattr(system, "user", None)) is not None:
        for name, parameter in inspect.signature(type(user)).parameters.items():
            values.setdefault(f"task.arguments.{name}", parameter.default)
    unread = unread_keys(system.config)
    return {k: v for k, v in values.items() if type(v) in (int, float) and k not in unread}


def _of_a_setting(system: System, wish: str) -> list[Margin]:
    """`key` goes both ways from its value, and `key=limit` towards that."""
    key, _, limit = (part.strip() for part in wish.partition("="))
    numbers = _numbers(system)
    if key not in numbers:
        raise ConfigError(
            f"cannot vary '{key}': it is no number that this task reads. {suggest(key, numbers)}"
        )
    value = numbers[key]
    if limit:
        try:
            end = float(limit)
        except ValueError:
            end = math.nan
        if not math.isfinite(end) or end == value:
            raise ConfigError(f"cannot vary {key} from {value:g} towards '{limit}'")
        ladders = [[value + share * (end - value) for share in _TOWARDS_A_LIMIT]]
    elif value == 0:
        raise ConfigError(f"{key} is 0, so say how far to vary it, as in {key}=0.1")
    else:
        ladders = [[value * factor**way for factor in _FACTORS] for way in (-1, 1)]
    # Among a user's arguments, 2 may well mean 2.0.
    whole = isinstance(value, int) and not key.startswith("task.arguments.")
    return [Margin(key, "", value, ladder, 1 if whole else None) for ladder in ladders]


def planned_margins(subject: Subject, vary: Sequence[str]) -> list[Margin]:
    """Each starts from the task as it is installed."""
    system, config = subject.system, subject.system.config
    delay, (low, high) = config.delay_range[1], config.gain_range
    delays = [delay + share * subject.task.mean_dt for share in _DELAYS]
    spread, hidden = (high - low) / 2, float(not subject.task.announced)
    # An environment ends its own episodes, and a final cost or constraint makes the end a real one.
    can_go_on = not (subject.task.kind == "environment" or subject.task.finite_horizon)
    return [
        Margin("slower_clock", "factor", 1.0, list(_SLOWER)),
        Margin("actuation_delay", "s", delay, delays, system.tick),
        Margin("sensor_noise", "deviations", 0.0, list(_SENSOR_NOISE)),
        *(margin for wish in vary for margin in _of_a_setting(system, wish)),
        Margin("actuator_gain", "either way", spread, [spread + it for it in _GAIN_ERRORS]),
        *[Margin("proposals", "share of the range", 0.0, list(_STRAYS))] * subject.task.guarded,
        Margin("unannounced_clock", "1 is yes", hidden, [1.0], 1),
        *[LongRun("long_run", "episodes", 1.0, list(range(2, LONG_RUN + 1)), 1)] * can_go_on,
    ]
