"""What an export says of itself: its inputs and outputs, its training, and its certificate."""

from dataclasses import dataclass, field, fields
from itertools import chain, repeat
from typing import Any

import numpy as np

from epi_lightning._problem import Problem
from epi_lightning.config.plugins._classes import short_name
from epi_lightning.config.schema._tasks import ClockConfig, TaskConfig
from epi_lightning.formats._exports import true_names
from epi_lightning.networks._ranges import Ranges
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observation_names, observation_sizes
from epi_lightning.systems.core._system import System
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification._standing import Standing


@dataclass
class Control:
    name: str
    low: float
    high: float
    levels: list[float] = field(default_factory=list, kw_only=True)  # if it takes only those


@dataclass
class RememberedControl(Control):
    """One whose last value matters. A rate is in its unit a second, and None is no bound."""

    initial: float
    fastest_fall: float | None = None
    fastest_rise: float | None = None


@dataclass
class Agent:
    index: int
    observations: list[str]  # each in terms of the states, or "" where it has no short formula
    controls: list[Control]
    ranges: list[list[float]]  # of each observation, if they are known


@dataclass
class Installation:
    """What a policy was trained to bear."""

    delay: tuple[float, float]
    actuator_gain: tuple[float, float]
    sensor_noise: dict[str, float]
    announced: bool
    endless: bool


@dataclass
class Interface:
    agents: list[Agent]
    mean_dt: float
    states: list[str]
    constraints: list[str]
    dt_range: list[float]
    duration: float  # of an episode on average, s
    ranges_from: str | None  # "training", or the episodes of the "monitor"
    installation: Installation
    memory_size: int  # of each agent
    certificate: dict[str, Any] | None
    unsafe: str | None  # the evidence against the policy
    safety: list[str]  # both, in sentences
    previews: dict[str, float]  # the seconds between the samples of each signal that has one
    guards: str | None  # the controller whose proposals it filters

    @property
    def controls(self) -> list[Control]:
        return [control for agent in self.agents for control in agent.controls]


def _controls(task: Problem) -> list[Control]:
    count = sum(task.action_sizes)
    names = task.control_names or [f"u[{index}]" for index in range(count)]
    low, high = task.control_low or (-1.0,) * count, task.control_high or (1.0,) * count
    controls = [Control(*parts) for parts in zip(names, low, high, strict=True)]
    for index, first in enumerate(task.first_action):
        it, rates = controls[index], task.action_rates[2 * index : 2 * index + 2]
        half = (it.high - it.low) / 2
        bounds = (abs(rate) * half if np.isfinite(rate) else None for rate in rates)
        initial = (it.low + it.high) / 2 + half * first
        controls[index] = RememberedControl(it.name, it.low, it.high, initial, *bounds)
    for it, levels in zip(controls, task.control_levels, strict=False):
        it.levels = list(levels)
    return controls


def _counted(name: str, origin: float) -> str:
    return f"{name} {'-' if origin > 0 else '+'} {abs(origin):.15g}" if origin else name


def _agent(task: Problem, index: int, names: tuple[str, ...], ranges: Ranges | None) -> Agent:
    size, before = observation_sizes(task)[index], sum(task.action_sizes[:index])
    own = list(names[index * task.observation_dim :][:size]) or [""] * size
    return Agent(
        index,
        [
            _counted(it or f"observation[{at}]", origin)
            if (origin := task.input_origin[index, at])
            else it
            for at, it in enumerate(own)
        ],
        _controls(task)[before : before + task.action_sizes[index]],
        ranges.observation[:, index, :size].T.tolist() if ranges else [],
    )


def _installed(checkpoint: Checkpoint) -> tuple[Installation, float, np.ndarray]:
    """With the mean length of an episode, and a sample of its clock's intervals."""
    task = checkpoint.contents["config"]["task"]
    stored = task.get("clock", {})
    clock = ClockConfig(
        **{it.name: stored[it.name] for it in fields(ClockConfig) if it.name in stored}
    )
    actuators = TaskConfig(**{key: task[key] for key in ("delay", "actuator_gain") if key in task})
    noise, announced = dict(checkpoint.task.sensor_noise), checkpoint.task.announced
    installation = Installation(
        actuators.delay_range, actuators.gain_range, noise, announced, clock.endless
    )
    episodes = min(1000, 1 + 10**6 // clock.episode_steps)
    duration = clock.episode_steps * clock.mean_interval
    return installation, duration, draw_intervals(clock, episodes, np.random.default_rng(0))


def describe(
    checkpoint: Checkpoint,
    system: System | None,
    agents: list[int],
    ranges: Ranges | None,
    memory_size: int,
    evidence: Standing,
) -> Interface:
    """A checkpoint that has no ranges is an old one. Its `system`, if open, knows more."""
    task, source = checkpoint.task, "training" if "ranges" in checkpoint.contents else None
    names = true_names(task.observation_names)
    if system and not source:
        task = task if task.control_names else problem_of(system)
        names, source = observation_names(system, problem_of(system)), "monitor"
    installation, duration, intervals = _installed(checkpoint)
    safety = list(evidence.sentences)
    if evidence.unsafe:
        safety.insert(0, f"NOT SAFE, and exported with allow_unsafe. {evidence.unsafe}")
    if task.input_origin.any():
        safety.append(
            "An input lies too far from 0 for float32, so its name has an origin taken off. "
            "Subtract that in double precision, and pass the difference."
        )
    if evidence.certificate and len(agents) < task.agents:
        safety.append("The certificate is the whole team's: the others must run their exports too.")
    return Interface(
        [_agent(task, index, names, ranges) for index in agents],
        checkpoint.task.mean_dt,
        [
            _counted(*it)
            for it in zip(task.state_names, chain(task.origin, repeat(0)), strict=False)
        ],
        list(task.constraint_names),
        ranges.dt.tolist() if ranges else [float(intervals.min()), float(intervals.max())],
        duration,
        source,
        installation,
        memory_size,
        evidence.certificate,
        evidence.unsafe,
        safety,
        {name: every for name, _, every, preview in task.signals if preview},
        short_name(checkpoint.contents["config"]["task"]["guard"]) if task.guarded else None,
    )
