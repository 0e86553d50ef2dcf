"""How far the task can be changed before the policy violates a constraint."""

import contextlib
import inspect
import math
from collections.abc import Generator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from epi_lightning._errors import ConfigError, EpiError, suggest
from epi_lightning._spec import Scenarios, TeamSpec
from epi_lightning.config._load import flatten
from epi_lightning.systems.core._episodes import Controller, draw_scenarios, record_episodes
from epi_lightning.systems.core._system import Record, System
from epi_lightning.verification.trials._delay import delayed
from epi_lightning.verification.trials._trials import (
    MARGINS,
    Extremes,
    Subject,
    seed_from,
    seeded_system,
)
from epi_lightning.verification.trials._workers import Workers

EPISODES = 200
_MOST_EXCUSED = 0.02
_BISECTIONS = 3
_SLOWER = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0)
_DELAYS = (0.05, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)  # mean intervals
_SENSOR_NOISE = (0.01, 0.03, 0.1, 0.2, 0.5, 1.0)  # deviations of each observation
_FACTORS = (1.02, 1.05, 1.1, 1.25, 1.5, 2.0, 4.0)
_TOWARDS_A_LIMIT = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0)


@dataclass
class Margin:
    """One change, made larger along `ladder` until most episodes violate."""

    name: str  # slower_clock, actuation_delay, sensor_noise, or a task.* key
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
            if level == self.nominal or self.curve[-1][1] > 0.5:
                continue
            if isinstance(unsafe := (yield level), str):
                self.note = f"{level:g} cannot be run: {unsafe}"
                break
            self._record(level, unsafe, decides=self.violates_at is None)
        for _ in range(_BISECTIONS):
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


def _numbers(system: System) -> dict[str, Any]:
    """The task's numeric settings, with the arguments that a user's class leaves at a default."""
    values = flatten(asdict(system.config), "task.")
    if (user := getattr(system, "user", None)) is not None:
        for name, parameter in inspect.signature(type(user)).parameters.items():
            values.setdefault(f"task.arguments.{name}", parameter.default)
    return {key: value for key, value in values.items() if type(value) in (int, float)}


def _of_a_setting(system: System, wish: str) -> list[Margin]:
    """`key` goes both ways from its value, and `key=limit` towards that."""
    key, _, limit = (part.strip() for part in wish.partition("="))
    numbers = _numbers(system)
    if key not in numbers:
        raise ConfigError(
            f"cannot vary '{key}': it is no number of this task. {suggest(key, numbers)}"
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
    delays = [share * subject.task.mean_dt for share in _DELAYS]
    return [
        Margin("slower_clock", "factor", 1.0, list(_SLOWER)),
        Margin("actuation_delay", "s", 0.0, delays, subject.system.tick),
        Margin("sensor_noise", "deviations", 0.0, list(_SENSOR_NOISE)),
        *(margin for wish in vary for margin in _of_a_setting(subject.system, wish)),
    ]


def _noisy(policy: Controller, deviation: Tensor, seed: int, team: TeamSpec | None) -> Controller:
    generator = torch.Generator().manual_seed(seed)

    def act(seen: Tensor, dt: Tensor) -> Tensor:
        noisy = seen + deviation * torch.randn(seen.shape, generator=generator)
        if team:  # noise blurs what a slot holds, and neither fills nor empties it
            marks = slice(-team.slots * team.slot_size, None, team.slot_size)
            noisy[..., marks] = seen[..., marks]
        return policy(noisy, dt)

    return act


def _slowed(intervals: np.ndarray, factor: float, tick: float | None) -> np.ndarray:
    """Fewer and longer intervals, in about the same time."""
    slowed = factor * intervals[:, : max(1, round(intervals.shape[1] / factor))]
    if tick is None:
        return slowed
    return tick * np.maximum(1, np.diff(np.round(slowed.cumsum(1) / tick), prepend=0))


def _episodes(subject: Subject, name: str, level: float, spread: Tensor, seed: int) -> Record:
    """Every level has the same draws, so a difference between levels is the change's doing."""
    rng = np.random.default_rng([MARGINS, seed])
    system = subject.changed({name: level}) if name.startswith("task.") else subject.system
    controller: Controller = subject.policy
    with seeded_system(system, seed_from(rng)), contextlib.ExitStack() as stack:
        if system is not subject.system:
            stack.callback(system.close)
        scenarios = draw_scenarios(system, EPISODES, rng)
        if name == "slower_clock":
            scenarios = Scenarios(
                scenarios.physics, _slowed(scenarios.intervals, level, system.tick)
            )
        elif name == "actuation_delay":
            system = delayed(system, level)
        elif name == "sensor_noise":
            controller = _noisy(controller, level * spread, seed, system.team)
        return record_episodes(system, controller, EPISODES, rng, scenarios)


def _unsafe(
    subject: Subject, name: str, level: float, spread: Tensor, seed: int
) -> np.ndarray | str:
    try:
        return Extremes.of(_episodes(subject, name, level, spread, seed)).unsafe
    except EpiError as error:
        return str(error)


def measure_margins(
    workers: Workers[Subject], margins: list[Margin], seed: int
) -> list[dict[str, Any]]:
    subject = workers.shared
    nominal = _episodes(subject, "", 0.0, torch.empty(0), seed)
    seen = subject.system.sense(nominal.physics[:-1][nominal.alive])[1]
    spread = seen.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0)
    already = Extremes.of(nominal).unsafe
    walks = {index: margin.levels(already) for index, margin in enumerate(margins)}
    answers: dict[int, Any] = dict.fromkeys(walks)
    most = sum(len(margin.ladder) + _BISECTIONS for margin in margins)
    with tqdm(desc="margins", total=most * EPISODES, unit="episode", disable=None) as bar:
        while answers:
            asked = {}
            for index, answer in answers.items():
                with contextlib.suppress(StopIteration):
                    asked[index] = margins[index].name, walks[index].send(answer), spread, seed
            answers = dict(zip(asked, workers.map(_unsafe, asked.values()), strict=True))
            bar.update(len(asked) * EPISODES)
        bar.total = bar.n
    return [
        {key: value for key, value in asdict(margin).items() if key not in ("ladder", "grain")}
        | {"episodes": EPISODES}
        for margin in margins
    ]
