"""Settings of the tasks whose agents are all alike, and may be any number."""

import math
from dataclasses import dataclass, replace
from typing import Any

from epi_lightning.config.schema._fields import NON_NEGATIVE, POSITIVE, setting
from epi_lightning.config.schema._tasks import ClockConfig, TaskConfig

_RARE = 6.0  # deviations of an episode's length
_USUAL_EPISODES, _USUAL_AGENTS = 100, 2048


@dataclass
class TeamConfig(TaskConfig):
    """Settings of every team of like agents."""

    family = "team"

    clock: ClockConfig = setting(
        ClockConfig(kind="uniform", steps=40, duration=1.2, low=0.01, high=0.05, dt=0.03),
        "When the agents decide, and the length of a training episode.",
    )
    agents: int = setting(16, "The team's size. A trained policy takes any other.", POSITIVE)
    density: float = setting(4.0, "Agents to a unit of area or volume. It sets the side.", POSITIVE)
    crowding: float = setting(1.5, "Training's density, as a multiple of `density`.", POSITIVE)
    seconds_per_metre: float | None = setting(
        4.0,
        "An evaluation lasts this for each unit of the side; with null, as long as the clock.",
        POSITIVE,
    )
    slots: int = setting(6, "The most bodies that an agent sees.", POSITIVE)


@dataclass
class SwarmConfig(TeamConfig):
    """Discs that cross a square to their goals, in a new layout every episode: the task `swarm`."""

    obstacles: int = setting(0, "Obstacles in an evaluation.", NON_NEGATIVE)
    training_obstacles: float = setting(0.25, "Those in training, for each agent.", NON_NEGATIVE)
    min_obstacle_radius: float = setting(0.05, "Their least radius, m.", POSITIVE)
    max_obstacle_radius: float = setting(0.25, "Their greatest radius, m.", POSITIVE)
    radius: float = setting(0.05, "Agent radius, m.", POSITIVE)
    gain: float = setting(10.0, "Acceleration at full action, m/s².", POSITIVE)
    max_speed: float = setting(0.5, "Each component of a velocity stops at this, m/s.", POSITIVE)
    spacing: float = setting(
        0.2, "Between starts, between goals, and from both to an obstacle, m.", NON_NEGATIVE
    )
    sensing_radius: float = setting(0.45, "From an agent's centre to a surface, m.", POSITIVE)
    goal_range: float = setting(0.5, "A further goal is seen at this distance, m.", POSITIVE)
    goal_radius: float = setting(0.1, "A goal is reached within this, m.", POSITIVE)


@dataclass
class UserTeamConfig(TeamConfig):
    """A team of your own `TeamSystem`: the task `team`."""

    system: str = setting("", "`module:Class` or `path/to/file.py:Class`.")
    arguments: dict[str, Any] = setting({}, "Keyword arguments of the class.")
    max_step: float | None = setting(
        None, "The longest Runge-Kutta step, s. By default, half the mean interval.", POSITIVE
    )


def usual_episodes(task: TaskConfig) -> int:
    """Of an evaluation. Large teams have fewer, which hold as many agents in all."""
    agents = task.agents if isinstance(task, TeamConfig) else 1
    return max(1, min(_USUAL_EPISODES, _USUAL_AGENTS // agents))


def clock_lasting(clock: ClockConfig, duration: float, mean_dt: float) -> ClockConfig:
    """The same law of intervals, with enough of them for `duration`. A list is repeated."""
    usual = duration / mean_dt
    steps = math.ceil(usual + _RARE * math.sqrt(usual))
    if clock.kind == "list":
        return replace(clock, intervals=clock.intervals * math.ceil(usual / clock.episode_steps))
    return replace(
        clock, steps=steps, duration=duration if clock.kind == "fixed" else steps * mean_dt
    )
