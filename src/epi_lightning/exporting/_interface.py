"""The order, names and units of an export's inputs and outputs."""

import re
from dataclasses import dataclass, field

import numpy as np

from epi_lightning._problem import Problem
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observation_names, observation_sizes
from epi_lightning.systems.core._system import System


@dataclass
class Control:
    name: str
    low: float
    high: float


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
    ranges: list[tuple[float, float]] = field(default_factory=list)  # of each, in training


@dataclass
class Installation:
    """What a policy was trained to bear."""

    delay: tuple[float, float] = (0.0, 0.0)
    actuator_gain: tuple[float, float] = (1.0, 1.0)
    sensor_noise: dict[str, float] = field(default_factory=dict)
    announced: bool = True
    endless: bool = False


@dataclass
class Interface:
    agents: list[Agent]
    mean_dt: float
    states: list[str]
    constraints: list[str]
    dt_range: tuple[float, float] = (0.0, 0.0)
    duration: float = 0.0  # of the longest episode, s
    installation: Installation = field(default_factory=Installation)
    memory_size: int = 0  # of each agent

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
    return controls


def describe(stored: Problem, system: System | None, agents: list[int]) -> Interface:
    """A checkpoint's own names and bounds come first. One of format 1 has them from its task."""
    task = stored if stored.control_names or system is None else problem_of(system)
    controls = _controls(task)
    seen = task.observation_names or (observation_names(system, task) if system else ())
    # Earlier releases stored five digits, which lose whole units once they need an exponent.
    seen = tuple("" if re.search(r"\de\+(0\d|1[0-4])\b", it) else it for it in seen)
    formulas = list(seen) or [""] * task.agents * task.observation_dim
    sizes, ends = observation_sizes(task), np.cumsum(task.action_sizes)
    return Interface(
        [
            Agent(
                index,
                formulas[index * task.observation_dim :][: sizes[index]],
                controls[ends[index] - task.action_sizes[index] : ends[index]],
            )
            for index in agents
        ],
        stored.mean_dt,
        list(task.state_names),
        list(task.constraint_names),
    )
