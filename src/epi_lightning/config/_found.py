"""Defaults that only the task itself knows: whether it makes contacts, and its own clock."""

from importlib import import_module
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning.config._tasks import TaskConfig


def found_settings(task: TaskConfig) -> dict[str, Any]:
    """Values of `task.*` to lay beneath the user's. Runs the user's code, if the task has any."""
    if not hasattr(task, "contacts"):
        return {}
    # The one call from here into a higher layer, made late so that other tasks need no torch.
    registry = import_module("epi_lightning.envs._registry")
    try:
        return registry.own_settings(task)
    except EpiError:
        return {}  # whoever builds the task meets this again, and `check` explains it


def families(task: TaskConfig) -> tuple[str, ...]:
    """The sections of conf/algorithms/ that apply, weakest first."""
    contacts = ("locomotion",) if getattr(task, "contacts", None) else ()
    return tuple(dict.fromkeys(("all", task.family, *contacts, task.name)))
