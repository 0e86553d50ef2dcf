"""How far the task can be changed before the policy violates a constraint."""

import contextlib
import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from epi_lightning._errors import EpiError
from epi_lightning._problem import Scenarios, TeamSpec
from epi_lightning.certificate._candidate import (
    MARGINS,
    prolonged,
    seed_from,
    seeded_system,
)
from epi_lightning.config.schema._tasks import LONG_RUN
from epi_lightning.systems.controllers._controller import Straying
from epi_lightning.systems.core._episodes import (
    draw_scenarios,
)
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.kernel._simulate import record, score
from epi_lightning.verification.trials._ladders import BISECTIONS, Margin
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

EPISODES = 200
_BATCH_NUMBERS = 10_000_000  # of a long run's recorded physics, which bounds a worker's memory


def _misreading(
    scenarios: Scenarios, deviation: Tensor, seed: int, team: TeamSpec | None
) -> np.ndarray:
    shape = *scenarios.intervals.shape, *deviation.shape
    errors = (
        np.random.default_rng([MARGINS, seed, 3]).standard_normal(shape, np.float32)
        * deviation.numpy()
    )
    if team:  # noise blurs what a slot holds, and neither fills nor empties it
        errors[..., -team.slots * team.slot_size :: team.slot_size] = 0
    return errors


def _slowed(intervals: np.ndarray, factor: float, tick: float | None) -> np.ndarray:
    """Fewer and longer intervals, in about the same time."""
    slowed = factor * intervals[:, : max(1, round(intervals.shape[1] / factor))]
    if tick is None:
        return slowed
    return tick * np.maximum(1, np.diff(np.round(slowed.cumsum(1) / tick), prepend=0))


def _changed(subject: Subject, name: str, level: float, stack: contextlib.ExitStack) -> System:
    def built(key: str, value: Any) -> System:
        return stack.enter_context(contextlib.closing(subject.changed({key: value})))

    system, config = subject.system, subject.system.config
    if name == "actuation_delay":
        return system.altered(config=replace(config, delay=level))
    if name == "actuator_gain":
        middle = sum(config.gain_range) / 2
        gain = [max(0.0, middle - level), middle + level]
        if hasattr(system, "mujoco"):  # whose model must be compiled with no clamp on its controls
            return built("task.actuator_gain", gain)
        return system.altered(config=replace(config, actuator_gain=gain))
    if name == "unannounced_clock":
        return system.altered(config=replace(config, clock=replace(config.clock, announced=False)))
    return built(name, level) if name.startswith("task.") else system


def _scenarios(system: System, rng: np.random.Generator, seed: int) -> Scenarios:
    """Delays and gains have a stream of their own, so that adding them moves no other draw."""
    shape = EPISODES, 1 + len(system.action_sizes) * max(system.action_sizes)
    places = np.random.default_rng([MARGINS, seed, 1]).random(shape)
    return replace(draw_scenarios(system, EPISODES, rng), actuators=places)


def _unsafe(subject: Subject, name: str, level: float, spread: Tensor, seed: int) -> np.ndarray:
    """Every level has the same draws, so a difference between levels is the change's doing."""
    rng, errors = np.random.default_rng([MARGINS, seed]), None
    policy: Any = subject.policy
    with contextlib.ExitStack() as stack:
        system = _changed(subject, name, level, stack)
        stack.enter_context(seeded_system(system, seed_from(rng)))
        scenarios = _scenarios(system, rng, seed)
        if name == "slower_clock":
            slowed = _slowed(scenarios.intervals, level, system.tick)
            scenarios = replace(scenarios, intervals=slowed)
        elif name == "sensor_noise":
            errors = _misreading(scenarios, level * spread, seed, subject.task.team)
        elif name == "proposals":
            policy = copy.copy(policy)
            policy.controller = Straying(policy.controller, 2 * level, seed)
        return score(system, policy, scenarios, rng, misreading=errors).unsafe


def _nominal(subject: Subject, seed: int) -> Record:
    rng, system = np.random.default_rng([MARGINS, seed]), subject.system
    with seeded_system(system, seed_from(rng)):
        return record(system, subject.policy, _scenarios(system, rng, seed), rng)


def _long_run(subject: Subject, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """When each first violates, in episodes, and [n, LONG_RUN] cost rates of those that last."""
    system, clock = subject.system, subject.system.config.clock
    rng, later = np.random.default_rng([MARGINS, seed]), np.random.default_rng([MARGINS, seed, 2])
    with seeded_system(system, seed_from(rng)):
        scenarios, found = (
            prolonged(_scenarios(system.held_out(LONG_RUN), rng, seed), system, later),
            [],
        )
        rates = []
        if subject.task.team:  # which would end its episodes by the time
            system = system.altered(duration=np.inf)
        size = max(1, _BATCH_NUMBERS // (scenarios.physics[0].size * scenarios.intervals[0].size))
        for start in range(0, EPISODES, size):
            some = scenarios[start : start + size]
            path = record(system, subject.policy, some, rng)
            first = np.where(path.violated.any(0), path.violated.argmax(0), len(path.dt) - 1)
            first = (first + 1) / clock.episode_steps
            found.append(np.where(Scores.of(path).unsafe, first, np.inf))
            if (whole := path.alive.sum(0) == some.intervals.shape[1]).any():
                parts = (it[:, whole].T for it in (path.cost_rate * path.dt, path.dt))
                cost, seconds = (it.reshape(len(it), LONG_RUN, -1).sum(-1) for it in parts)
                rates.append(cost / seconds)
    return np.concatenate(found), np.concatenate([np.zeros((0, LONG_RUN)), *rates])


def _answer(subject: Subject, name: str, level: float, spread: Tensor, seed: int) -> Any:
    try:
        if name == "long_run":
            return _long_run(subject, seed)
        return _unsafe(subject, name, level, spread, seed)
    except EpiError as error:
        return str(error)


def measure_margins(
    workers: Workers[Subject], margins: list[Margin], seed: int
) -> list[dict[str, Any]]:
    subject = workers.shared
    nominal = _nominal(subject, seed)
    seen = subject.system.sense(nominal.physics[:-1][nominal.alive])[1]
    spread = seen.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0)
    already = Scores.of(nominal).unsafe
    walks = {index: margin.levels(already) for index, margin in enumerate(margins)}
    answers: dict[int, Any] = dict.fromkeys(walks)
    most = sum(len(margin.ladder) + BISECTIONS for margin in margins)
    with tqdm(desc="margins", total=most * EPISODES, unit="episode", disable=None) as bar:
        while answers:
            asked = {}
            for index, answer in answers.items():
                with contextlib.suppress(StopIteration):
                    asked[index] = margins[index].name, walks[index].send(answer), spread, seed
            answers = dict(zip(asked, workers.map(_answer, asked.values()), strict=True))
            bar.update(len(asked) * EPISODES)
        bar.total = bar.n
    return [
        {key: value for key, value in asdict(margin).items() if key not in ("ladder", "grain")}
        | {"episodes": EPISODES}
        for margin in margins
    ]
