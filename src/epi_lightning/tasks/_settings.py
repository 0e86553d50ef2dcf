"""A run's settings, with the defaults that only its task knows: its contacts, and its own clock."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning.config._load import ODE_MEMBERS, Overrides, log_warnings, resolve_config
from epi_lightning.config.plugins._classes import import_class
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import TaskConfig, UserTaskConfig


def _ode_members(task: TaskConfig) -> dict[str, Any]:
    from epi_lightning.systems.fmu._description import EXCHANGE
    from epi_lightning.systems.fmu._public import FMUSystem
    from epi_lightning.systems.fmu._wiring import Wiring
    from epi_lightning.systems.ode._public import ODESystem
    from epi_lightning.systems.user._code import instance_of

    if not isinstance(task, UserTaskConfig):
        return {}
    if not issubclass(kind := import_class(task.name), (ODESystem, FMUSystem)):
        return {}
    user = instance_of(kind, task.arguments)
    noises = "sensor_noise", "disturbances"
    members = [it for it in noises if isinstance(getattr(user, it, None), Mapping)]
    has_f = not isinstance(user, FMUSystem) or Wiring(user).model.kind == EXCHANGE
    has_deadline = callable(getattr(user, "final_constraint", None))
    return {ODE_MEMBERS: members + ["f"] * has_f + ["final_constraint"] * has_deadline}


def found_settings(task: TaskConfig) -> dict[str, Any]:
    """Values of `task.*` to lay beneath the user's. Runs the user's code, if the task has any."""
    if not hasattr(task, "contacts"):
        return {}
    from epi_lightning.tasks._registry import own_settings  # late, so other tasks need no torch

    try:
        return own_settings(task) | _ode_members(task)
    except EpiError:
        return {}  # whoever builds the task meets this again, and `check` explains it


def load_config(config: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> RunConfig:
    """From a file, the name of a shipped config, or a mapping.

    Warnings about `task.*` come with its system, and those about `algorithm.*` with its module.
    """
    settings = resolve_config(config, overrides, found_settings)
    log_warnings(settings.load_warnings)
    return settings
