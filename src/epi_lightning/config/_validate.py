"""Checks that involve several settings at once."""

import re
from itertools import pairwise

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._machine import memory_bytes
from epi_lightning.config.schema._algorithms import AlgorithmConfig, LearnerConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import (
    AntConfig,
    OscillatorConfig,
    ParticlesConfig,
    TaskConfig,
    UserTaskConfig,
)
from epi_lightning.config.schema._teams import TeamConfig

MAX_STEPS = 100_000  # in an episode
MAX_INTERVAL = 100.0  # s; a built-in task samples an interval at a fixed spacing
MAX_SUBSTEPS = 1_000_000  # in an interval
MAX_DISCS = 1000
TEAM_ALGORITHMS = ("epi", "penalty", "mappo_lag", "macpo")

_CHOICES = {
    "accelerator": ("auto", "cpu", "gpu", "cuda"),
    "strategy": ("auto", "ddp", "ddp_find_unused_parameters_true"),
    "precision": ("32", "32-true"),
    "profiler": ("simple", "advanced", "pytorch"),
}
_ORDER = (
    ("min_obstacle_radius", "not exceed", "max_obstacle_radius"),
    ("wall_start_low", "not exceed", "wall_start_high"),
    ("radius", "be below", "sensing_radius"),
    ("min_height", "be below", "max_height"),
    ("z_min", "be below", "z_max"),
)


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise ConfigError(problem)


def _check_clock(task: TaskConfig) -> None:
    clock = task.clock
    _require(clock.kind != "list" or bool(clock.intervals), "task.clock.intervals is empty")
    _require(
        clock.episode_steps <= MAX_STEPS,
        f"task.clock makes {clock.episode_steps:,} steps an episode; the limit is {MAX_STEPS:,}",
    )
    dirichlet = clock.kind == "irregular" and clock.tick is None
    if dirichlet:
        _require(
            clock.low * clock.steps <= clock.duration,
            f"task.clock.steps ({clock.steps}) intervals of at least task.clock.low "
            f"({clock.low}) do not fit in task.clock.duration ({clock.duration})",
        )
    elif clock.kind in ("irregular", "uniform"):
        _require(clock.low <= clock.high, "task.clock.low must not exceed task.clock.high")
    if clock.kind == "irregular" and clock.tick is not None:
        _require(clock.tick <= clock.low, "task.clock.tick must not exceed task.clock.low")
    longest = {"fixed": min(clock.dt, clock.duration), "list": max(clock.intervals, default=0)}.get(
        clock.kind, clock.duration / clock.steps if dirichlet else clock.high
    )
    if not isinstance(task, UserTaskConfig):
        _require(
            longest <= MAX_INTERVAL,
            f"task.clock has an interval of {longest:g} s; the limit is {MAX_INTERVAL:g} s",
        )
    elif task.max_step is not None:
        _require(
            longest <= MAX_SUBSTEPS * task.max_step,
            f"task.max_step ({task.max_step:g}) cuts an interval of {longest:g} s into more than "
            f"{MAX_SUBSTEPS:,} steps. Raise it, or leave it out",
        )


def _check_layout(task: ParticlesConfig) -> None:
    random = task.random_layout
    discs = random.agents + random.obstacles if random.agents else len(task.starts + task.obstacles)
    _require(
        discs <= MAX_DISCS, f"task has {discs:,} agents and obstacles; the limit is {MAX_DISCS:,}"
    )
    if random.agents:
        return
    for key, size in (("starts", 2), ("goals", 2), ("obstacles", 3)):
        for row in getattr(task, key):
            form = "[x, y]" if size == 2 else "[x, y, radius]"
            _require(len(row) == size, f"task.{key}: each entry must be {form}, not {row}")
    _require(bool(task.starts and task.goals), "task.starts and task.goals must not be empty")
    _require(all(row[2] > 0 for row in task.obstacles), "task.obstacles: a radius must be above 0")
    wanted = {"goals": len(task.starts), "prey": 1}.get(task.objective, len(task.goals))
    _require(
        len(task.goals) == wanted,
        f"task.goals has {len(task.goals)} entries, but this layout needs {wanted}",
    )


def _check_order(name: str, section: object) -> None:
    for first, rule, second in _ORDER:
        low, high = getattr(section, first, None), getattr(section, second, None)
        if low is not None and high is not None:
            holds = low < high if rule == "be below" else low <= high
            _require(holds, f"{name}.{first} ({low}) must {rule} {name}.{second} ({high})")


def check_task(task: TaskConfig) -> None:
    _check_clock(task)
    _check_order("task", task)
    for key, value in (("delay", task.delay), ("actuator_gain", task.actuator_gain)):
        ordered = not isinstance(value, list) or (len(value) == 2 and value[0] <= value[1])
        _require(ordered, f"task.{key} must be a number or [low, high], not {value}")
    if isinstance(task, ParticlesConfig):
        _check_layout(task)
    if isinstance(task, OscillatorConfig):
        for key in ("start", "start_low", "start_high"):
            value = getattr(task, key)
            _require(value is None or len(value) == 4, f"task.{key} must be [x1, v1, x2, v2]")
        ordered = all(a <= b for a, b in zip(task.start_low, task.start_high, strict=True))
        _require(ordered, "task.start_low must not exceed task.start_high")
    if isinstance(task, AntConfig):
        rising = bool(task.bends) and all(a < b for a, b in pairwise(task.bends))
        _require(rising, "task.bends must be one or more rising numbers")


def _check_trainer(trainer: dict) -> None:
    for key, choices in _CHOICES.items():
        if trainer.get(key) is not None:
            word = trainer[key] = str(trainer[key]).lower()
            _require(word in choices, f"trainer.{key} cannot be '{word}'. {suggest(word, choices)}")
    for key in ("num_nodes", "log_every_n_steps", "limit_train_batches"):
        value = trainer.get(key)
        _require(value is None or value > 0, f"trainer.{key} must be greater than 0, not {value}")
    for key in ("devices", "max_steps", "max_epochs"):
        value = trainer.get(key)
        positive = not isinstance(value, int) or value > 0 or value == -1
        _require(positive, f"trainer.{key} must be greater than 0, or -1, not {value}")
    devices, limit = trainer.get("devices"), trainer.get("max_time")
    _require(
        not isinstance(devices, str) or devices == "auto",
        f"trainer.devices must be a count, a list or 'auto', not '{devices}'",
    )
    _require(
        limit is None or bool(re.fullmatch(r"\d+(:\d+){3}", limit)),
        f"trainer.max_time must be written DD:HH:MM:SS, not '{limit}'",
    )


def require_memory(needed: float, cause: str) -> None:
    _require(
        needed <= memory_bytes(),
        f"{cause} would need at least {min(needed, 10**30) / 2**30:,.0f} GiB of memory, "
        f"and the limit here is {memory_bytes() / 2**30:,.0f} GiB",
    )


def transition_bytes(task: TaskConfig) -> int:
    """A low estimate of what one recorded step takes."""
    if isinstance(task, ParticlesConfig):
        agents = task.random_layout.agents or len(task.starts)
        return 200 + 100 * agents**2
    if isinstance(task, TeamConfig):
        return 200 + 130 * task.agents + 50 * getattr(task, "obstacles", 0)
    return 1000 if task.family == "locomotion" else 200


def check_memory(config: RunConfig) -> None:
    """Low estimates: what passes may still be too large, but what fails cannot run."""
    algorithm, devices = config.algorithm, config.trainer.get("devices")
    episode = config.task.clock.episode_steps * transition_bytes(config.task)
    counts = {
        "episodes": config.episodes,
        "evaluation.episodes": config.evaluation.episodes,
        "evaluation.final_episodes": config.evaluation.final_episodes,
    }
    for key, count in counts.items():
        require_memory(count * episode, f"{key}={count} on this task and clock")
    if isinstance(devices, int):
        require_memory(devices * 2**28, f"trainer.devices={devices}")
    transitions = config.episodes * config.task.clock.episode_steps
    for key, value in vars(algorithm).items():
        cause = f"algorithm.{key}={value}"
        batched = f"{cause} with algorithm.minibatch={algorithm.minibatch}"
        if key.endswith("_hidden"):
            # A weight with its gradient and moments; the optimiser's covariances; activations.
            weights = sum(a * b for a, b in pairwise(value)) + sum(width**2 for width in value)
            require_memory(16 * weights + 8 * algorithm.minibatch * sum(value), batched)
        elif key.endswith("_steps"):
            require_memory(8 * value * algorithm.minibatch, batched)
        elif key == "replay_iterations":
            require_memory(50 * value * transitions, cause)


def _check_team_learner(algorithm: AlgorithmConfig) -> None:
    able = tuple(ALGORITHMS[name] for name in TEAM_ALGORITHMS)
    _require(
        isinstance(algorithm, able) or not isinstance(algorithm, LearnerConfig),
        f"{algorithm.name} has no form for like agents. Choose from {', '.join(TEAM_ALGORITHMS)}",
    )
    _require(not getattr(algorithm, "memory", False), "algorithm.memory has no form for a team")
    _require(not getattr(algorithm, "scout", False), "algorithm.scout cannot plan for a team")
    _require(
        getattr(algorithm, "constraint", None) != "learned",
        "algorithm.constraint cannot be 'learned' for a team: its c between two agents is known",
    )


def check_run(config: RunConfig) -> None:
    if isinstance(config.task, TeamConfig):
        _check_team_learner(config.algorithm)
    _check_trainer(config.trainer)
    _check_order("algorithm", config.algorithm)
