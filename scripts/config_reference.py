"""Writes the reference part of docs/config.md, with the defaults of resolved configs."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning._problem import Problem
from epi_lightning.config._load import read_draft
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import NAMED_TASKS
from epi_lightning.config.schema._run import TRAINER_KEYS

PAGE = Path(__file__).parents[1] / "docs" / "config.md"
MARK = "<!-- Generated below by `make docs`. -->\n"

# The keys that the reference leads with, in their order. Every other key is listed as tuning.
ESSENTIAL = """
task.name task.arguments
task.clock.kind task.clock.steps task.clock.duration task.clock.low task.clock.high task.clock.dt
task.clock.file task.noise.variance task.noise.form task.max_step
task.env task.constraint.info task.constraint.function task.constraint.limit task.constraint.safe
task.system
task.delay task.actuator_gain task.clock.announced task.clock.endless algorithm.memory
algorithm.name algorithm.safety algorithm.dynamics algorithm.horizon algorithm.margin
algorithm.actor_hidden
risk iterations extra_iterations episodes seed run_dir init_from evaluation.final_episodes
"""

_OWN = {"name": "plant.py:Plant"}
_ODE = Problem(1, 1, (1,), 1, 0.05, steps=60, kind="ode", offers_dynamics=True)
_ODES = {
    "an ODE": _ODE,
    "a learned ODE": replace(_ODE, offers_dynamics=False),
}
TASKS = {"yours": _OWN, **dict.fromkeys(_ODES, _OWN), "contacts": _OWN | {"contacts": True}}
TASKS |= {name: {"name": name} for name in NAMED_TASKS}
_PARTICLES = [name for name in TASKS if name.startswith("mpe_")]
_HEAD = "| key | default | meaning |\n|---|---|---|"


def _leaves(section: Any, prefix: str = "") -> Iterator[tuple[str, tuple[Any, str]]]:
    for field in fields(section):
        value = getattr(section, field.name)
        if is_dataclass(value):
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif field.name != "trainer":
            doc = field.metadata["doc"]
            if choices := field.metadata["choices"]:
                doc += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
            yield prefix + field.name, (value, doc)


@cache
def _resolved(algorithm: str) -> dict[str, dict[str, tuple[Any, str]]]:
    """By task, each key's value and meaning."""
    settings = {}
    for label, task in TASKS.items():
        try:
            draft = read_draft({"task": task, "algorithm": algorithm})
            config = draft.resolved({}, _ODES.get(label))
        except ConfigError:  # it has no form for a team
            continue
        settings[label] = dict(_leaves(config))
    return settings


def _shown(value: Any) -> str:
    text = json.dumps(round(value, 6) if isinstance(value, float) else value).replace('"', "")
    return f"`{text}`" if text else '`""`'


def _named(labels: list[str]) -> str:
    if set(_PARTICLES) <= set(labels):
        labels = ["mpe_*", *(label for label in labels if label not in _PARTICLES)]
    return ", ".join(labels).replace("*", "\\*")


def _row(key: str, algorithm: str, labels: Iterable[str] = TASKS, told: str = "") -> str:
    """It leaves out a meaning that has been `told`."""
    settings = _resolved(algorithm)
    having = [label for label in labels if key in settings.get(label, ())]
    if key.startswith("task.clock.") or key == "task.contacts":
        # These are found by running the user's model or environment.
        having = [it for it in having if it not in ("environment", "contacts")] or having
    by_value: dict[str, list[str]] = {}
    for label in having:
        by_value.setdefault(_shown(settings[label][key][0]), []).append(label)
    first, *others = by_value
    default = "; ".join([first, *(f"{it} for {_named(by_value[it])}" for it in others)])
    meaning = "" if (own := settings[having[0]][key][1]) == told else own
    return f"| `{key}` | {'' if key == 'task.name' else default} | {meaning} |"


def _table(title: str, lead: str, rows: Iterable[str]) -> str:
    return "\n\n".join(filter(None, [title, lead, "\n".join([_HEAD, *rows])])) + "\n"


def _means_the_same(key: str, label: str) -> bool:
    """Whether the key means for this task what it does for the first that has it."""
    settings = _resolved("epi")
    return settings[label][key][1] == next(it[key][1] for it in settings.values() if key in it)


def _tuning(essential: list[str]) -> Iterator[str]:
    of_epi = _resolved("epi")
    shared = [key for key in of_epi["yours"] if all(key in own for own in of_epi.values())]
    rest = [key for key in shared if key not in essential]
    of_the_algorithm = [key for key in rest if key.startswith("algorithm.")]
    rows = (_row(key, "epi") for key in rest if key not in of_the_algorithm)
    yield _table("### The run, and every task", "", rows)
    kinds: dict[type | None, list[str]] = {}
    for label in TASKS:
        kinds.setdefault(type(NAMED_TASKS.get(label)), []).append(label)
    for labels in kinds.values():
        keys = [key for key in of_epi[labels[0]] if key not in shared]
        told = [key for key in keys if key in essential and _means_the_same(key, labels[0])]
        above = ", ".join(f"`{key}`" for key in told)
        title = "Your own system" if "yours" in labels else f"Task: {_named(labels)}"
        rows = (_row(key, "epi", labels) for key in keys if key not in told)
        yield _table(f"### {title}", above and f"See above for {above}.", rows)
    yield _table("### Algorithm: epi", "", (_row(key, "epi") for key in of_the_algorithm))
    meanings = {key: meaning for key, (_, meaning) in of_epi["yours"].items()}
    for name in (name for name in ALGORITHMS if name != "epi"):
        keys = [key for key in _resolved(name)["yours"] if key.startswith("algorithm.")]
        keys = ["iterations", "extra_iterations", "episodes", *keys[1:]]
        alike = [
            k for k in keys if k in shared and _row(k, name) == _row(k, "epi", _resolved(name))
        ]
        same = ", ".join(f"`{key.removeprefix('algorithm.')}`" for key in alike)
        lead = f"{(ALGORITHMS[name].__doc__ or '').strip()} These keys are as for `epi`: {same}."
        rows = (_row(key, name, told=meanings.get(key, "")) for key in keys if key not in alike)
        yield _table(f"### Algorithm: {name}", lead, rows)
        meanings = {key: it for key, (_, it) in _resolved(name)["yours"].items()} | meanings


def pages() -> dict[Path, str]:
    essential = ESSENTIAL.split()
    parts = [
        _table("## The keys that you need", "", (_row(key, "epi") for key in essential)),
        "## Tuning\n\nMost runs need none of these keys. A blank meaning is as above.\n",
        *_tuning(essential),
        "### Trainer\n\n" + ", ".join(f"`{key}`" for key in TRAINER_KEYS) + ".\n",
    ]
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return {PAGE: written + MARK + "\n" + "\n".join(parts)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
