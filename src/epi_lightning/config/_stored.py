"""A checkpoint's algorithm settings, whatever anybody may have written in its others.

Nothing here imports a class, reads a file or resolves a reference that the checkpoint names.
"""

from collections.abc import Mapping
from typing import Any

from epi_lightning.config._load import Overrides, load_stored
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._environment import NAMED_TASKS


def stored_algorithm(
    values: Mapping[str, Any], schema: type[AlgorithmConfig], overrides: Overrides = ()
) -> AlgorithmConfig:
    """The settings that `schema` has. The task only decides the defaults of those not stored."""
    name, own = str(values["task"]["name"]), dict(values["algorithm"])
    task: dict[str, Any] = {"name": name if name in NAMED_TASKS else "unopened:System"}
    if values["task"].get("contacts"):
        task["contacts"] = True
    name = own.pop("name")
    # The top-level keys show which defaults the run had.
    top = {key: None if isinstance(it, str) else it for key, it in values.items()}
    sections = {"trainer": {}, "evaluation": {}, "task": task, "algorithm": own}
    config = load_stored(top | sections, overrides, schema).algorithm
    config.name = name
    return config
