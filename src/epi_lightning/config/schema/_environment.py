"""Settings of a task that is somebody's Gymnasium, PettingZoo or TorchRL environment."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epi_lightning.config.plugins._classes import locate
from epi_lightning.config.schema._fields import POSITIVE, setting
from epi_lightning.config.schema._tasks import TASKS, ClockConfig, TaskConfig
from epi_lightning.config.schema._teams import SwarmConfig, UserTeamConfig


@dataclass
class ConstraintConfig:
    """What must stay within a limit. By default, the cost of a six-value step or `info["cost"]`."""

    info: str | None = setting(None, "The key of a number, or of several, in each step's info.")
    norm: list[str] = setting([], "Info keys whose Euclidean norm is limited, in place of `info`.")
    function: str | None = setting(
        None, "`module:name` or `file.py:name` of `function(env, observation, info)`."
    )
    limit: float = setting(0.0, "The last safe value.")
    safe: str = setting(
        "below", "The safe side of `limit`; of a bool, `above` is True.", choices=("below", "above")
    )
    indicator: bool | None = setting(
        None, "Use only whether the limit is broken. By default, true for a cost or a bool."
    )


@dataclass
class EnvironmentConfig(TaskConfig):
    """An existing Gymnasium, PettingZoo parallel or TorchRL environment: the task `environment`."""

    family = "user"

    clock: ClockConfig = setting(
        ClockConfig(kind="fixed"), "When the agents decide; by default, at every step."
    )
    env: str = setting("", "A Gymnasium id, or `module:name` or `file.py:name` of its maker.")
    arguments: dict[str, Any] = setting({}, "Keyword arguments of the maker.")
    constraint: ConstraintConfig = setting(ConstraintConfig(), "The constraint.")
    agents: list[list[int]] = setting([], "Splits one agent's action: each new agent's indices.")
    step: float | None = setting(
        None, "Length of its step, s; by default its `dt`, or else 1.", POSITIVE
    )
    training_steps: int | None = setting(
        None, "Cuts training's episodes, and no others, to this many decisions.", POSITIVE
    )
    termination: str | None = setting(
        None,
        "What `terminated` means where the info has no `is_success`. Training charges for a"
        " failure. By default no end is charged: no reward follows it, and that is all.",
        choices=("failure", "success"),
    )
    contacts: bool | None = setting(
        None, "Start from the settings for contacts; by default, if its MuJoCo model makes any."
    )


NAMED_TASKS: dict[str, TaskConfig] = TASKS | {
    "environment": EnvironmentConfig(name="environment"),
    "swarm": SwarmConfig(name="swarm"),
    "team": UserTeamConfig(name="team"),
}


def anchor_files(task: dict[str, Any], folder: Path) -> None:
    """Make absolute the files that one layer's `task` names, so that a run opens anywhere."""
    named = (task, "env"), (task, "system"), (task, "guard"), (task.get("constraint"), "function")
    for section, key in named:
        if isinstance(section, dict) and isinstance(section.get(key), str):
            source, _, name = section[key].rpartition(":")
            if source.endswith(".py") and "${" not in source:
                section[key] = f"{locate(source, folder)}:{name}"
