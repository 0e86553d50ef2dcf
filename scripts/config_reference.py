"""Writes the reference part of docs/config.md from the config dataclasses."""

import json
from collections.abc import Iterator
from dataclasses import Field, fields, is_dataclass
from pathlib import Path
from typing import Any

from epi_lightning.config.schema import _tasks
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import NAMED_TASKS, ConstraintConfig
from epi_lightning.config.schema._run import TRAINER_KEYS, EvaluationConfig, RunConfig

PAGE = Path(__file__).parents[1] / "docs" / "config.md"
MARK = "<!-- Generated below by `make docs`. -->\n"


def _row(prefix: str, field: Field[Any], default: Any) -> str:
    doc = field.metadata["doc"]
    if choices := field.metadata["choices"]:
        doc += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    if is_dataclass(default):
        changed = {k: v for k, v in vars(default).items() if v != getattr(type(default)(), k)}
        shown = f"`{json.dumps(changed)}`".replace('"', "") if changed else ""
    else:
        shown = f"`{json.dumps(round(default, 6) if isinstance(default, float) else default)}`"
    return f"| `{prefix}{field.name}` | {shown.replace(chr(34), '')} | {doc} |"


def _section(schema: type, prefix: str) -> Iterator[str]:
    parents = [f"{_title(parent)}" for parent in schema.__mro__[1:2] if parent is not object]
    yield f"### {_title(schema)}\n"
    yield (
        (schema.__doc__ or "").strip()
        + "".join(f" Also has the keys of {p}." for p in parents)
        + "\n"
    )
    yield "| key | default | meaning |\n|---|---|---|"
    own = [
        field for field in fields(schema) if field.name in vars(schema).get("__annotations__", {})
    ]
    yield "\n".join(_row(prefix, field, getattr(schema(), field.name)) for field in own) + "\n"


def _title(schema: type) -> str:
    return schema.__name__.removesuffix("Config")


def pages() -> dict[Path, str]:
    def with_parents(schemas: list[type]) -> list[type]:
        return list(dict.fromkeys(kind for schema in schemas for kind in schema.__mro__[-2::-1]))

    tasks = with_parents([*map(type, NAMED_TASKS.values()), _tasks.UserTaskConfig])
    sections = [
        (RunConfig, ""),
        (EvaluationConfig, "evaluation."),
        (_tasks.ClockConfig, "task.clock."),
        (_tasks.NoiseConfig, "task.noise."),
        *((schema, "task.") for schema in tasks),
        (_tasks.RandomLayoutConfig, "task.random_layout."),
        (ConstraintConfig, "task.constraint."),
        *((schema, "algorithm.") for schema in with_parents(list(ALGORITHMS.values()))),
    ]
    lines = [line for section in sections for line in _section(*section)]
    lines.append("### Trainer\n\n" + ", ".join(f"`{key}`" for key in TRAINER_KEYS) + ".\n")
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return {PAGE: written + MARK + "\n" + "\n".join(lines)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
