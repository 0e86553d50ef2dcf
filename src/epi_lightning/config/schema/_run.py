"""The settings of a whole run."""

import math
from dataclasses import dataclass
from typing import Any

from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._fields import NON_NEGATIVE, POSITIVE, Limit, Section, setting
from epi_lightning.config.schema._tasks import TaskConfig

CONFIG_VERSION = 4

# Arguments of lightning.Trainer, listed so that a typo is caught without importing it.
TRAINER_KEYS: dict[str, Any] = {
    "accelerator": str,
    "strategy": str,
    "devices": int | list[int] | str,
    "num_nodes": int,
    "precision": int | str,
    "fast_dev_run": int | bool,
    "max_epochs": int | None,
    "max_steps": int,
    "max_time": str | None,
    "limit_train_batches": int | None,
    "log_every_n_steps": int,
    "enable_progress_bar": bool,
    "enable_model_summary": bool,
    "enable_checkpointing": bool,
    "logger": Any,
    "callbacks": Any,
    "deterministic": bool | str | None,
    "profiler": str | None,
    "detect_anomaly": bool,
    "num_sanity_val_steps": int | None,
}

# Arguments that mean nothing under manual optimisation, and what to set in their place.
TRAINER_ALTERNATIVES = {
    "gradient_clip_val": "algorithm.max_gradient_norm",
    "gradient_clip_algorithm": "algorithm.max_gradient_norm",
    "accumulate_grad_batches": "algorithm.minibatch",
    "default_root_dir": "run_dir",
    "min_epochs": "iterations",
    "min_steps": "iterations",
    "val_check_interval": "evaluation.every",
    "check_val_every_n_epoch": "evaluation.every",
    "limit_val_batches": "evaluation.episodes",
}

_ROUND = 0.3  # of `iterations`, between one test and the next
ROUNDS = 5  # by default

_RISK = Limit(lambda value: 1e-12 <= value < 1, "from 1e-12 to under 1")
_SEED = Limit(lambda value: 0 <= value < 2**63, "from 0 to 2^63 - 1")


@dataclass
class EvaluationConfig:
    """Evaluation with deterministic actions, on episodes apart from training's."""

    every: int | None = setting(
        None, "Iterations between evaluations; by default 15 a run.", POSITIVE
    )
    episodes: int = setting(
        0,
        "Episodes in each evaluation, on each rank. They pick the best checkpoint. With 0 there"
        " are 32, or as few as 8 of an environment's long ones, and late candidates for the best"
        " are compared on half of `final_episodes`.",
        NON_NEGATIVE,
    )
    final_episodes: int = setting(
        0,
        "Episodes behind `summary.json`. With 0, a tenth of those trained on: at most 2,000, and "
        "at least 1,000, or 100 where they are costly.",
        NON_NEGATIVE,
    )


@dataclass
class RunConfig(Section):
    """The top level."""

    version: int = setting(CONFIG_VERSION, "The config format.", POSITIVE)
    seed: int = setting(113, "The random seed, which decides the whole run.", _SEED)
    run_dir: str | None = setting(
        None,
        "The run's folder; by default a new one in `runs/`.",
    )
    risk: float | None = setting(
        None,
        "The greatest chance that an episode violates, which `fit` certifies at 95% confidence. By"
        " default it is 1e-5 for a system of your own that compiles, and greater elsewhere.",
        _RISK,
    )
    iterations: int = setting(
        300,
        "Batches to collect and learn from. If you set it, `extra_iterations` is 0 by default.",
        POSITIVE,
    )
    extra_iterations: int = setting(
        0,
        "The most iterations that `epi` adds, while it still gains and until it is certified.",
        NON_NEGATIVE,
    )
    episodes: int = setting(64, "Episodes in an iteration's batch, on each rank.", POSITIVE)
    init_from: str | None = setting(
        None, "A checkpoint whose weights alone start the run, or a controller to copy first."
    )
    checkpoint_seconds: float = setting(30.0, "Time between saves of `last.ckpt`, s.", NON_NEGATIVE)
    max_faults: int = setting(3, "Stop after this many non-finite iterations in a row.", POSITIVE)
    rank_timeout: float = setting(300.0, "How long a rank waits for the others, s.", POSITIVE)
    torch_threads: int = setting(1, "Threads for the networks, on each rank.", POSITIVE)
    physics_threads: int = setting(
        0, "MuJoCo's threads, or an environment's processes; 0 shares the cores out.", NON_NEGATIVE
    )
    evaluation: EvaluationConfig = setting(EvaluationConfig(), "Evaluation.")
    task: TaskConfig = setting(TaskConfig(), "The task.")
    algorithm: AlgorithmConfig = setting(AlgorithmConfig(), "The algorithm.")
    trainer: dict[str, Any] = setting({}, "Arguments of `lightning.Trainer`.")

    @property
    def round_length(self) -> int:
        return math.ceil(_ROUND * self.iterations)

    @property
    def last_iteration(self) -> int:
        return self.iterations + self.extra_iterations
