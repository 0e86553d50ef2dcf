"""`trainer.logger` and `trainer.callbacks`, written as LightningCLI's `class_path` and `init_args`.

Nothing here imports what they name.
"""

from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.plugins._classes import anchored

COMPONENT_KEYS = ("logger", "callbacks")
_PARTS = ("class_path", "init_args", "dict_kwargs")


def anchor_classes(value: Any, folder: Path) -> Any:
    """With each `file.py:Class` made absolute."""
    if isinstance(value, list):
        return [anchor_classes(item, folder) for item in value]
    if isinstance(value, dict) and "class_path" in value:
        return value | {"class_path": anchor_classes(value["class_path"], folder)}
    is_file = isinstance(value, str) and ".py:" in value and "${" not in value
    return anchored(value, folder) if is_file else value


def components(value: Any, key: str) -> list[tuple[str, dict[str, Any]]]:
    """The class and the arguments of each."""
    if value is None or isinstance(value, bool):
        return []
    found = []
    for item in value if isinstance(value, list) else [value]:
        entry = item if isinstance(item, dict) else {"class_path": item}
        for part in entry:
            if part not in _PARTS:
                raise ConfigError(f"{key} has no key '{part}'. {suggest(part, _PARTS)}")
        if not isinstance(entry.get("class_path"), str):
            raise ConfigError(f"{key}: each entry needs a class_path, which names a class")
        arguments = [entry.get(part) or {} for part in _PARTS[1:]]
        if not all(isinstance(part, dict) for part in arguments):
            raise ConfigError(f"{key}: init_args must hold 'name: value' lines")
        found.append((entry["class_path"], arguments[0] | arguments[1]))
    return found


def drop_replaced(layers: list[dict[str, Any]]) -> None:
    """A later layer that names classes replaces the earlier ones; mere `init_args` are merged."""
    for key in COMPONENT_KEYS:
        replaced = False
        for trainer in (layer.get("trainer", {}) for layer in reversed(layers)):
            if key in trainer and replaced:
                del trainer[key]
            elif key in trainer:
                replaced = not isinstance(trainer[key], dict) or "class_path" in trainer[key]
