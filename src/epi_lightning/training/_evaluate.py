"""Trained policies, and their metrics."""

import math
from pathlib import Path
from typing import Any

from torch import nn

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning.config._load import Overrides
from epi_lightning.config._machine import available_cores
from epi_lightning.config._run import RunConfig
from epi_lightning.config._validate import require_memory, transition_bytes
from epi_lightning.envs._episodes import Controller, task_spec
from epi_lightning.envs._metrics import evaluation_episodes, summarise
from epi_lightning.envs._registry import build_system
from epi_lightning.envs._system import System
from epi_lightning.training._checkpoint import Checkpoint


def load_policy(checkpoint: str | Path) -> nn.Module:
    """The trained team: `policy(obs[batch, agents, obs_dim], dt[batch])`.

    It takes raw float32 observations, and gives deterministic actions
    `[batch, agents, action_dim]` in [-1, 1].
    """
    return Checkpoint.open(checkpoint).algorithm().policy


def open_task(checkpoint: Checkpoint, overrides: Overrides = ()) -> tuple[RunConfig, System]:
    """The checkpoint's task, changed by `overrides` as far as the policy still fits."""
    config = checkpoint.config(overrides)
    for key in checkpoint.changed_settings(config):
        if not key.startswith(("task.", "physics_threads")):
            hint = " Choose the episodes with --episodes and --seed." * (
                key in ("seed", "episodes")
            )
            raise ConfigError(
                f"{key} has no effect on a trained policy: override task.* only.{hint}"
            )
    system = build_system(config.task, config.physics_threads or available_cores())
    checkpoint.require_fit(config, task_spec(system), ("task.partition",))
    return config, system


def require_episodes(system: System, episodes: int, seed: int) -> None:
    if episodes < 1 or seed < 0:
        raise ConfigError(
            f"need 1 or more episodes and a seed of 0 or more, not {episodes}, {seed}"
        )
    each = system.config.clock.episode_steps * transition_bytes(system.config)
    require_memory(episodes * each, f"{episodes} episodes")


def measure(system: System, controller: Controller, episodes: int, seed: int) -> dict[str, Any]:
    require_episodes(system, episodes, seed)
    metrics = summarise(system, evaluation_episodes(system, controller, episodes, seed))
    for name, value in metrics.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise EpiError(
                f"the evaluation's {name} is not finite. `check` tests a system of your own."
            )
    return metrics


def evaluate(
    checkpoint: str | Path, overrides: Overrides = (), *, episodes: int = 100, seed: int = 0
) -> dict[str, Any]:
    """The metrics of a checkpoint's deterministic policy. `overrides` may change `task.*`."""
    opened = Checkpoint.open(checkpoint)
    return measure(open_task(opened, overrides)[1], opened.algorithm().policy, episodes, seed)
