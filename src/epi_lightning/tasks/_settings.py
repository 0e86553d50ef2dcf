"""A run's settings, and the system from whose facts their recipe follows."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from epi_lightning.config._load import Draft, Overrides, log_warnings, read_draft
from epi_lightning.config._machine import available_cores
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import UserTaskConfig

if TYPE_CHECKING:
    from epi_lightning.systems.core._system import System

Config: TypeAlias = str | Path | Mapping[str, Any]  # a file, a shipped config's name, or values


def with_system(draft: Draft, threads: int | None = None) -> tuple[RunConfig, "System"]:
    """The caller closes the system. Without `threads` it has those of the settings."""
    # Late, so that a mistake in a config does not wait for torch.
    from epi_lightning.systems.core._description import problem_of
    from epi_lightning.tasks._registry import build_system, own_settings

    own = own_settings(draft.merged({}).task)
    given = draft.checked(own)
    threads = threads or given.physics_threads or available_cores()
    system = build_system(given.task, threads)
    try:
        settings = draft.resolved(own, problem_of(system))
    except BaseException:
        system.close()
        raise
    for measured in vars(settings.task).keys() & {"contacts", "origin"}:
        vars(given.task)[measured] = vars(settings.task)[measured]
    if settings.task != given.task:  # it refers to a value of the recipe
        system.close()
        system = build_system(settings.task, threads)
    return settings, system


def needs_system(draft: Draft) -> bool:
    """The recipe of a built-in task or a team follows from its name."""
    return isinstance(draft.defaults.task, (UserTaskConfig, EnvironmentConfig))


def settings_of(draft: Draft) -> RunConfig:
    if not needs_system(draft):
        return draft.resolved({})
    settings, system = with_system(draft, threads=1)
    system.close()
    return settings


def load_config(config: Config, overrides: Overrides = ()) -> RunConfig:
    settings = settings_of(read_draft(config, overrides))
    log_warnings(settings.load_warnings)
    return settings


def open_config(config: Config, overrides: Overrides = ()) -> tuple[RunConfig, "System"]:
    settings, system = with_system(read_draft(config, overrides))
    log_warnings(settings.load_warnings)
    return settings, system
