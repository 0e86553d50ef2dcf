"""Settings from a checkpoint, which anybody may have written.

Nothing here imports a class, reads a file or resolves a reference that the checkpoint names.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epi_lightning._errors import CheckpointError
from epi_lightning.config._layers import (
    Layer,
    Overrides,
    layer_of,
    merge,
    override_layers,
    typed,
    upgraded,
)
from epi_lightning.config._recipe import recipe
from epi_lightning.config._validate import check_run
from epi_lightning.config.reading._convert import canonical, field_types, is_reference
from epi_lightning.config.reading._yaml import Items, Node, Table, from_python
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._environment import NAMED_TASKS
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import TASKS, UserTaskConfig

BUILT_IN_TASKS = (*TASKS, "swarm")  # which are wholly described by numbers and choices


def _require_resolved(node: Node, key: str) -> None:
    if isinstance(node, Table):
        for name, item in node.entries.items():
            _require_resolved(item, f"{key}.{canonical(name)}".lstrip("."))
    elif isinstance(node, Items):
        for item in node.items:
            _require_resolved(item, key)
    elif is_reference(node) or (key == "task.clock.file" and not node.is_null):
        raise CheckpointError(
            f"the checkpoint's {key} is '{node.text}'. No run stores a reference or a file of "
            "intervals, so it has been edited"
        )


def stored_layer(values: Mapping[str, Any]) -> Layer:
    root = from_python(values, "config")
    _require_resolved(root, "")
    return layer_of(root, Path.cwd())


def _without_names(values: Mapping[str, Any], sections: dict[str, Any]) -> Layer:
    """`sections`, with the top-level keys that show which defaults the run had."""
    top = {key: None if isinstance(it, str) else it for key, it in values.items()}
    return stored_layer(top | {"trainer": {}, "evaluation": {}, "algorithm": {}} | sections)


def stored_algorithm(
    values: Mapping[str, Any], schema: type[AlgorithmConfig], overrides: Overrides = ()
) -> AlgorithmConfig:
    """The settings that `schema` has. The task only decides the defaults of those not stored."""
    name, contacts = str(values["task"]["name"]), bool(values["task"].get("contacts"))
    task = NAMED_TASKS.get(name) or UserTaskConfig()
    if hasattr(task, "contacts"):
        task = replace(task, contacts=contacts)  # type: ignore[call-arg]
    keys = field_types(schema).keys() - {"name"}
    own = {key: value for key, value in values["algorithm"].items() if key in keys}
    base = _without_names(values, {"task": {}, "algorithm": own})
    defaults = RunConfig(task=task, algorithm=schema())
    given = (*upgraded(base, defaults), *override_layers(overrides))
    config = merge(defaults, [*recipe(defaults, defaults), *(typed(it, defaults) for it in given)])
    config.algorithm.name = values["algorithm"]["name"]
    check_run(config)
    return config.algorithm
