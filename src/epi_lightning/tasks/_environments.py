"""Tasks for use outside this package's training."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epi_lightning._errors import MissingExtraError
from epi_lightning.config._load import Overrides
from epi_lightning.config._machine import available_cores
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config


def make_env(
    config: str | Path | Mapping[str, Any], overrides: Overrides = (), *, episodes: int = 1
) -> Any:
    """A config's task as a TorchRL environment with a batch of `episodes`."""
    settings = load_config(config, overrides)
    system = build_system(settings.task, settings.physics_threads or available_cores())
    return ContinuousTimeEnv(system, episodes, settings.seed)


def parallel_env(config: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Any:
    """A config's task as a PettingZoo `ParallelEnv`."""
    try:
        from epi_lightning.systems.interfaces._pettingzoo import ParallelTask
    except ModuleNotFoundError as error:
        raise MissingExtraError("parallel_env", "pettingzoo") from error
    return ParallelTask(build_system(load_config(config, overrides).task))
