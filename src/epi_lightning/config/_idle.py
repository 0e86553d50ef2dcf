"""Keys that a user may set to no effect. Each rule gives some keys, and why nothing reads them."""

from collections.abc import Collection, Iterable, Iterator
from operator import attrgetter
from typing import TypeAlias

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import controller_name
from epi_lightning.config.schema._algorithms import (
    AlgorithmConfig,
    EPIConfig,
    LearnerConfig,
    ModelBasedConfig,
    PrintedConfig,
)
from epi_lightning.config.schema._baselines import (
    CBFConfig,
    MACPOConfig,
    MAPPOLagConfig,
    PenaltyConfig,
)
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import (
    OscillatorConfig,
    ParticlesConfig,
    TaskConfig,
)
from epi_lightning.config.schema._teams import SwarmConfig, TeamConfig

Rule: TypeAlias = tuple[str, str]  # keys with spaces between them, and the reason
Rules: TypeAlias = Iterator[Rule]

_CLOCK_KEYS = ("steps", "duration", "low", "high", "tick", "dt", "intervals")
# What only the safety mechanism reads, by algorithm.
_OF_SAFETY = {
    "epi": "constraint_weight price_rate margin_rate violation_target tail_weight",
    "epi_printed": "constraint_scale",
    "macpo": "safety_end cost_limit",
    "mappo_lag": "safety_end cost_limit multiplier multiplier_rate multiplier_gain",
    "sac_lag": "safety_end cost_limit multiplier_rate",
    "eppo": "safety_end margin root_iterations",
    "cbf": "safety_end barrier_weight",
    "penalty": "safety_end penalty_scale graded_weight constraint_margin",
}
# First values of what is then learned.
_FIRST_VALUES = {
    "macpo": "noise_start",
    "mappo_lag": "noise_start multiplier",
    "eppo": "noise_start",
    "sac_lag": "temperature",
}


def idle_warnings(set_by_user: Collection[str], prefix: str, rules: Iterable[Rule]) -> list[str]:
    reasons = _reasons(prefix, rules)
    return [f"{key} has no effect: {reasons[key]}." for key in reasons if key in set_by_user]


def refuse_idle(set_by_user: Collection[str], rules: Iterable[Rule]) -> None:
    """An idle key of `task` is an error: the run would be of another problem than is meant."""
    if said := idle_warnings(set_by_user, "task.", rules):
        raise ConfigError(f"{' '.join(said)} Leave out what has no effect.")


def _reasons(prefix: str, rules: Iterable[Rule]) -> dict[str, str]:
    reasons: dict[str, str] = {}
    for keys, reason in rules:
        for key in keys.split():
            reasons.setdefault(prefix + key, reason)
    return reasons


def unread_keys(task: TaskConfig) -> set[str]:
    return set(_reasons("task.", idle_task_keys(task)))


def idle_task_keys(task: TaskConfig, set_by_user: Collection[str] = ()) -> Rules:
    def is_off(switch: str) -> bool:
        """To write a switch as 0 is to mean that its keys rest, as a sweep's first value may."""
        return not attrgetter(switch)(task) and f"task.{switch}" not in set_by_user

    read = task.clock.keys_read
    yield (
        " ".join(f"clock.{key}" for key in _CLOCK_KEYS if key not in read),
        f"this {task.clock.kind} clock reads only {', '.join(read)}, and task.clock.{read[0]} sets "
        "an episode's length",
    )
    if is_off("noise.variance"):
        yield "noise.form", "task.noise.variance is 0"
    if isinstance(task, ParticlesConfig):
        if task.objective != "prey":
            yield "prey_rate prey_deviation prey_bound prey_radius", "this task has no prey"
        if task.random_layout.agents:
            yield "starts goals obstacles", "task.random_layout takes their place"
        if is_off("random_layout.agents"):
            keys = "random_layout.obstacles random_layout.obstacle_radius random_layout.seed"
            yield keys, "task.random_layout.agents is 0"
    if isinstance(task, OscillatorConfig) and task.start is not None:
        yield "start_low start_high", "task.start fixes the start"


def idle_after_training(task: TaskConfig) -> Rules:
    """Of the keys of `task`, for the verbs that run a trained policy."""
    yield "training_steps crowding training_obstacles", "only training reads it"
    give_the_mean_interval = task.clock.kind == "irregular" and not task.clock.tick
    if isinstance(task, TeamConfig) and task.seconds_per_metre and not give_the_mean_interval:
        yield "clock.steps clock.duration", "task.seconds_per_metre sets an episode's length"
    if isinstance(task, SwarmConfig) and not task.obstacles:
        yield "min_obstacle_radius max_obstacle_radius", "task.obstacles is 0"


def idle_run_keys(config: RunConfig, resumed: bool) -> Rules:
    if not config.trainer.get("enable_checkpointing", True):
        yield "checkpoint_seconds", "trainer.enable_checkpointing is false"
    if isinstance(config.task, (ParticlesConfig, OscillatorConfig, TeamConfig)):
        yield "physics_threads", "this task has no MuJoCo physics"
    if resumed:
        yield "init_from", "a resumed run has its checkpoint's weights"
    if resumed or (config.init_from and not controller_name(config.init_from)):
        first = _FIRST_VALUES.get(config.algorithm.name, "").split()
        yield " ".join(f"algorithm.{key}" for key in first), "the checkpoint holds what it became"


def idle_algorithm_keys(config: AlgorithmConfig, finite_horizon: bool) -> Rules:
    """Of a built-in algorithm. A user's own may read any key."""
    if isinstance(config, PrintedConfig):
        yield "safety_start safety_end terminal_cost", "the printed equations have no such term"
    if isinstance(config, MACPOConfig):
        yield "actor_rate actor_steps", "macpo takes one trust-region step an iteration"
    if not config.safety:
        scout = "scout" if getattr(config, "scout", False) else ""
        yield f"safety_start {scout} {_OF_SAFETY[config.name]}", "algorithm.safety is false"
    asks_for_no_ramp = not config.safety_end and "algorithm.safety_end" in config.set_by_user
    if config.safety_start > config.safety_end and not asks_for_no_ramp:
        yield "safety_start", f"safety has all its weight from safety_end, {config.safety_end:g}"
    if config.discrete_time and config.residual_weight:
        yield "residual_weight", "algorithm.discrete_time drops the residual"
    if isinstance(config, LearnerConfig) and config.discount:
        yield "horizon", "algorithm.discount takes its place"
    if finite_horizon:
        yield "horizon", "a system with a final cost counts its whole episode"
    if isinstance(config, EPIConfig):
        if not config.margin_rate:
            yield "violation_target max_margin", "algorithm.margin_rate is 0"
        if config.max_margin < config.margin:
            yield "max_margin", f"algorithm.margin, {config.margin:g}, is greater"
    if isinstance(config, MAPPOLagConfig) and config.multiplier_rate is not None:
        yield "multiplier_gain", "algorithm.multiplier_rate takes its place"
    if isinstance(config, CBFConfig) and config.alpha:
        yield "constraint_horizon", "algorithm.alpha takes its place"
    if isinstance(config, PenaltyConfig) and not config.graded_weight:
        yield "constraint_margin", "algorithm.graded_weight is 0"


def idle_model_keys(config: ModelBasedConfig, learned: Collection[str]) -> Rules:
    """`learned` names the models that the algorithm trains."""
    if "dynamics" not in learned:
        yield "dynamics_hidden dynamics_steps", "the task's own f is used"
    if "cost" not in learned:
        yield "cost_heads", "the task's own l is used"
    if not set(learned) - {"dynamics"}:
        yield "cost_hidden cost_steps", "the task's own l and c are used"
    if not learned:
        replay = "" if getattr(config, "hazard_weight", 0) else "replay_iterations"
        yield f"model_rate {replay}", "the task's own f, l and c are used"
    if "constraint" in learned and config.constraint == "known":
        yield "constraint", "the task's c cannot be differentiated, so it is learned"
    if getattr(config, "scout", False) and learned:
        yield "scout", "it plans only where no model is learned"
