"""Tasks for use outside this package's training."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epi_lightning._errors import MissingExtraError
from epi_lightning.config._load import Overrides, read_draft
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.tasks._settings import open_config, with_system


def make_env(
    config: str | Path | Mapping[str, Any], overrides: Overrides = (), *, episodes: int = 1
) -> Any:
    """A config's task as a TorchRL environment with a batch of `episodes`."""
    settings, system = open_config(config, overrides)
    return ContinuousTimeEnv(system, episodes, settings.seed)


def parallel_env(config: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Any:
    """A config's task as a PettingZoo `ParallelEnv`."""
    try:
        from epi_lightning.systems.interfaces._pettingzoo import ParallelTask
    except ModuleNotFoundError as error:
        raise MissingExtraError("parallel_env", "pettingzoo") from error
    return ParallelTask(with_system(read_draft(config, overrides), threads=1)[1])
