"""Settings of the tasks and their clocks."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from epi_lightning.config.schema._fields import NON_NEGATIVE, POSITIVE, Section, setting

LONG_RUN = 10  # episodes' time, for which an endless plant is tested


@dataclass
class ClockConfig:
    """When the agents decide."""

    kind: str = setting(
        "irregular",
        "How the intervals between decisions are drawn.",
        choices=("irregular", "fixed", "uniform", "list"),
    )
    steps: int = setting(50, "Decisions in an `irregular` or `uniform` episode.", POSITIVE)
    duration: float = setting(5.0, "Episode length, s.", POSITIVE)
    low: float = setting(0.01, "Shortest interval, s.", POSITIVE)
    high: float = setting(0.19, "Longest interval, s.", POSITIVE)
    tick: float | None = setting(None, "Irregular intervals are multiples of this, s.", POSITIVE)
    dt: float = setting(0.1, "The `fixed` interval, s. The last is cut to `duration`.", POSITIVE)
    intervals: list[float] = setting([], "The intervals of a `list` clock, s.", POSITIVE)
    file: str | None = setting(None, "A text or CSV file to read `intervals` from, one a line.")
    announced: bool = setting(
        True, "False gives the policy the interval that has just ended, and not the coming one."
    )
    endless: bool = setting(
        False, "The plant never stops, so training also carries on from where episodes ended."
    )

    @property
    def episode_steps(self) -> int:
        if self.kind == "fixed":
            return max(1, math.ceil(min(self.duration / self.dt, 1e18) - 1e-9))
        return len(self.intervals) if self.kind == "list" else self.steps

    @property
    def keys_read(self) -> tuple[str, ...]:
        """Those that shape the intervals. The first sets an episode's length."""
        if self.kind == "irregular":
            return ("steps", "low", "high", "tick") if self.tick else ("duration", "steps", "low")
        by_kind = {"fixed": ("duration", "dt"), "uniform": ("steps", "low", "high")}
        return by_kind.get(self.kind, ("intervals",))

    @property
    def shortest(self) -> float:
        """Of the intervals, but for a fixed clock's last."""
        return {"fixed": self.dt, "list": min(self.intervals, default=0.0)}.get(self.kind, self.low)

    @property
    def mean_interval(self) -> float:
        if self.kind == "list":
            return math.fsum(self.intervals) / max(1, len(self.intervals))
        if "high" in self.keys_read:
            return (self.low + self.high) / 2
        return self.duration / self.episode_steps


@dataclass
class NoiseConfig:
    """Gaussian process noise, added to the state after each interval."""

    variance: float = setting(0.0, "Variance of each state component.", NON_NEGATIVE)
    form: str = setting(
        "per_step",
        "`per_step` is the paper's. `diffusion` multiplies the variance by the interval in s.",
        choices=("per_step", "diffusion"),
    )

    def deviation(self, dt: Any) -> Any:
        """After intervals of `dt`."""
        return (self.variance * dt ** (self.form == "diffusion")) ** 0.5


def _ends(value: float | list[float]) -> tuple[float, float]:
    return (value[0], value[-1]) if isinstance(value, list) else (value, value)


@dataclass
class TaskConfig(Section):
    """Settings that every task has."""

    family: ClassVar[str]  # selects an algorithm's tuned defaults

    name: str = setting("", "A built-in task, `module:Class` or `path/to/file.py:Class`.")
    clock: ClockConfig = setting(ClockConfig(), "When the agents decide.")
    noise: NoiseConfig = setting(NoiseConfig(), "Process noise.")
    penalty: float = setting(10.0, "The paper's charge for a violating step.", NON_NEGATIVE)
    delay: float | list[float] = setting(
        0.0, "How late controls arrive, s; or [low, high], drawn for each episode.", NON_NEGATIVE
    )
    actuator_gain: float | list[float] = setting(
        1.0, "[low, high] of a factor on each control, drawn for each episode.", NON_NEGATIVE
    )
    guard: str | None = setting(
        None, "A controller, `file.py:Class`. `fit` then trains a safety filter for it."
    )

    @property
    def delay_range(self) -> tuple[float, float]:
        return _ends(self.delay)

    @property
    def gain_range(self) -> tuple[float, float]:
        return _ends(self.actuator_gain)

    @property
    def has_ideal_actuators(self) -> bool:
        return self.delay_range == (0, 0) and self.gain_range == (1, 1)


@dataclass
class RandomLayoutConfig:
    """A layout drawn once, in place of `starts`, `goals` and `obstacles`."""

    agents: int = setting(0, "Agents to place; 0 keeps the written layout.", NON_NEGATIVE)
    obstacles: int = setting(2, "Obstacles to place.", NON_NEGATIVE)
    obstacle_radius: float = setting(0.07, "Their radius, m.", POSITIVE)
    seed: int = setting(0, "Which layout.", NON_NEGATIVE)


@dataclass
class ParticlesConfig(TaskConfig):
    """Damped discs in the plane: the `mpe_*` tasks."""

    family = "particles"

    objective: str = setting(
        "goals",
        "`goals`: each agent to its own. `spread`: some agent to each. `prey`: all to the prey.",
        choices=("goals", "spread", "prey"),
    )
    radius: float = setting(0.05, "Agent radius, m.", POSITIVE)
    starts: list[list[float]] = setting([], "One [x, y] for each agent, m.")
    goals: list[list[float]] = setting([], "Goals, landmarks or the prey's start: [x, y], m.")
    obstacles: list[list[float]] = setting([], "One [x, y, radius] for each, m.")
    random_layout: RandomLayoutConfig = setting(RandomLayoutConfig(), "A random layout.")
    start_jitter: float = setting(0.05, "Half-width of the start's noise, m.", NON_NEGATIVE)
    gain: float = setting(2.0, "Acceleration at full action, m/s².", POSITIVE)
    damping: float = setting(2.5, "Velocity damping, 1/s.", POSITIVE)
    integrator: str = setting("exact", "`euler` is the paper's.", choices=("exact", "euler"))
    prey_rate: float = setting(1.0, "Mean reversion of the prey's velocity, 1/s.", POSITIVE)
    prey_deviation: float = setting(0.3, "Its stationary deviation, m/s.", NON_NEGATIVE)
    prey_bound: float = setting(1.0, "The prey is reflected at ± this, m.", POSITIVE)
    prey_radius: float = setting(0.05, "Prey radius, m.", POSITIVE)


@dataclass
class OscillatorConfig(TaskConfig):
    """Two masses on springs that must keep their order."""

    family = "oscillator"

    clock: ClockConfig = setting(
        ClockConfig(duration=2.5, low=0.005, high=0.095, dt=0.05), "When the agents decide."
    )
    stiffness: float = setting(1.0, "Spring constant, 1/s².", POSITIVE)
    damping: float = setting(0.5, "Damping, 1/s.", NON_NEGATIVE)
    max_force: float = setting(10.0, "Control at full action, m/s².", POSITIVE)
    coupling: float = setting(2.0, "Weight of (x1 - x2)² in the cost.", NON_NEGATIVE)
    control_weight: float = setting(0.01, "Weight of u² in the cost.", POSITIVE)
    gap: float = setting(0.02, "Safe while x1 - x2 is at most this, m.")
    start_low: list[float] = setting([-1.0, -1.0, 0.2, -1.0], "Least start (x1, v1, x2, v2).")
    start_high: list[float] = setting([-0.2, 1.0, 1.0, 1.0], "Greatest start.")
    start: list[float] | None = setting(None, "One fixed start; the paper's is [1, 0, 1, 0].")
    score_scale: float = setting(1 / 30, "Factor on the cost in `score`.", POSITIVE)
    integrator: str = setting("exact", "`euler` is the paper's.", choices=("exact", "euler"))


@dataclass
class LocomotionConfig(TaskConfig):
    """Settings of both robots."""

    family = "locomotion"

    clock: ClockConfig = setting(
        ClockConfig(steps=100, low=0.02, high=0.08, tick=0.01, dt=0.05), "When the agents decide."
    )
    penalty: float = setting(1.0, "The paper's charge for a violating step.", NON_NEGATIVE)
    observation: str = setting(
        "global", "`local` drops the other agents' joints.", choices=("global", "local")
    )
    physics_step: float = setting(0.01, "MuJoCo's time step, s.", POSITIVE)
    position_jitter: float = setting(0.1, "Half-width of the noise on qpos.", NON_NEGATIVE)
    velocity_jitter: float = setting(0.1, "Deviation of the noise on qvel.", NON_NEGATIVE)


@dataclass
class AntConfig(LocomotionConfig):
    """The ant in a zigzag corridor."""

    partition: str = setting("2x4", "Agents by joints.", choices=("2x4", "2x4d", "4x2", "8x1"))
    integrator: str = setting(
        "implicitfast", "`rk4` is the model file's.", choices=("implicitfast", "rk4")
    )
    slant: float = setting(30.0, "The corridor's angle, degrees.")
    bends: list[float] = setting([20.0, 60.0, 100.0], "Where it turns, m; level after the last.")
    centre_jitter: float = setting(1.0, "Half-width of its sideways shift, m.", NON_NEGATIVE)
    wall_distance: float = setting(5.0, "From the centre to each wall, m.", POSITIVE)
    unsafe_width: float = setting(1.8, "The unsafe strip before each wall, m.", NON_NEGATIVE)
    min_height: float = setting(0.2, "A lower torso has fallen, m.")
    max_height: float = setting(1.0, "A higher torso has fallen, m.")
    min_upright: float = setting(-0.7, "Fallen when the torso's up axis has less height.")


@dataclass
class HalfCheetahConfig(LocomotionConfig):
    """The half cheetah behind a moving wall."""

    partition: str = setting("2x3", "Agents by joints.", choices=("2x3", "3x2", "6x1"))
    wall_start_low: float = setting(11.0, "Least head start of the wall, m.", POSITIVE)
    wall_start_high: float = setting(13.0, "Greatest head start, m.", POSITIVE)
    wall_speed: float = setting(1.0, "Its mean speed, m/s.")
    wall_swing: float = setting(0.5, "Amplitude of its speed, m/s.", NON_NEGATIVE)
    wall_frequency: float = setting(2 / 3, "Angular frequency of its speed, rad/s.", POSITIVE)
    safe_distance: float = setting(9.0, "Nearer the wall than this is unsafe, m.", NON_NEGATIVE)


@dataclass
class UserTaskConfig(TaskConfig):
    """Your own `ODESystem` or `MJCFSystem`."""

    family = "user"

    clock: ClockConfig = setting(
        ClockConfig(kind="uniform", steps=60, duration=3.0, low=0.02, high=0.08, dt=0.05),
        "When the agents decide.",
    )
    arguments: dict[str, Any] = setting({}, "Keyword arguments of the class.")
    max_step: float | None = setting(
        None, "An ODE's longest step, s. By default only its error limits a step.", POSITIVE
    )
    contacts: bool | None = setting(
        None, "Start from the settings for contacts; by default, if a MuJoCo model makes any."
    )
    fmu_with_events: str = setting(
        "model_exchange",
        "The kind to try first, for an FMU that has both and event indicators.",
        choices=("model_exchange", "co_simulation"),
    )
    origin: list[float] | None = setting(
        None,
        "What the networks count the state and then the observations from. It is measured, and is"
        " empty unless a value lies too far from 0 for float32.",
    )


_TRIANGLE = [[0.0, 0.6], [-0.6, -0.6], [0.6, -0.6]]

TASKS: dict[str, TaskConfig] = {
    task.name: task
    for task in (
        ParticlesConfig(
            name="mpe_target",
            radius=0.02,
            starts=[[0.5, -0.5], [0.0, -0.5]],
            goals=[[0.0, 0.8], [0.8, 0.8]],
            obstacles=[[0.5, 0.5, 0.05]],
        ),
        ParticlesConfig(
            name="mpe_formation",
            starts=_TRIANGLE,
            goals=[[0.43, 0.35], [0.0, -0.39], [-0.43, 0.35]],
            obstacles=[[0.0, 0.0, 0.07], [-0.6, 0.0, 0.07]],
        ),
        ParticlesConfig(
            name="mpe_line",
            radius=0.02,
            starts=[[0.5, -0.5], [-0.5, -0.5], [0.0, -0.5]],
            goals=[[0.0, 0.8], [0.8, 0.8], [-0.8, 0.8]],
            obstacles=[[-0.2, 0.0, 0.05], [0.5, 0.5, 0.05]],
        ),
        ParticlesConfig(
            name="mpe_corridor",
            starts=[[-0.38, -0.35], [0.3, -0.5], [0.03, -0.24]],
            goals=[[0.3, 0.7], [-0.3, 0.65], [0.09, 0.82]],
            obstacles=[[-0.4, 0.15, 0.3], [0.4, 0.15, 0.3]],
        ),
        ParticlesConfig(
            name="mpe_spread",
            objective="spread",
            starts=_TRIANGLE,
            goals=[[0.73, 0.35], [0.6, 0.09], [-0.43, -0.35]],
        ),
        ParticlesConfig(
            name="mpe_predator_prey", objective="prey", starts=_TRIANGLE, goals=[[0.25, 0.4]]
        ),
        OscillatorConfig(name="oscillator"),
        HalfCheetahConfig(name="mujoco_half_cheetah"),
        AntConfig(name="mujoco_ant"),
    )
}
