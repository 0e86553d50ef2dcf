"""Writes the reference part of docs/config.md, with the defaults of resolved configs."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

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
task.delay task.actuator_gain task.clock.announced task.clock.endless algorithm.memory
algorithm.name algorithm.safety algorithm.dynamics algorithm.horizon algorithm.margin
algorithm.actor_hidden
risk iterations extra_iterations episodes seed run_dir init_from evaluation.final_episodes
"""

_ODE = Problem(1, 1, (1,), 1, 0.05, steps=60, kind="ode", offers_dynamics=True)
_LIKE_EPI = ("cbf", "penalty")
_HEAD = "| key | default | meaning |\n|---|---|---|"


class Key(NamedTuple):
    default: str
    meaning: str


def _shown(value: Any) -> str:
    text = json.dumps(round(value, 6) if isinstance(value, float) else value).replace('"', "")
    return f"`{text}`" if text else ""


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _leaves(section: Any, prefix: str = "") -> Iterator[tuple[str, Key]]:
    for field in fields(section):
        value = getattr(section, field.name)
        if is_dataclass(value):
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif field.name != "trainer":
            doc, choices = field.metadata["doc"], field.metadata["choices"]
            if any(f"`{choice}`" not in doc for choice in choices):
                doc += f" One of {_listed(choices)}."
            yield prefix + field.name, Key(_shown(value), doc)


def _keys(task: str = "plant.py:Plant", algorithm: str = "epi") -> dict[str, Key]:
    """A task that is not built in is taken for an ODE with its equations."""
    draft = read_draft({"task": {"name": task}, "algorithm": algorithm})
    return dict(_leaves(draft.resolved({}, None if task in NAMED_TASKS else _ODE)))


def _common(first: dict[str, Key], others: Iterable[dict[str, Key]]) -> list[str]:
    others = list(others)
    return [name for name in first if all(name in other for other in others)]


class Reference:
    """Tables in which each key is explained once."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._told: set[tuple[str, Key | str]] = set()

    def add(self, title: str, keys: dict[str, Key], without: Iterable[str] = ()) -> None:
        """`title` may end in a paragraph. Keys that were explained above are only named."""
        own = {name: key for name, key in keys.items() if name not in without}
        # An algorithm's defaults follow the recipe, so only a task's are worth a second row.
        said = [(name, it if name.startswith("task.") else it.meaning) for name, it in own.items()]
        above = [name for name, it in said if (name, it) in self._told]
        rows = [
            f"| `{name}` | {key.default} | {key.meaning} |"
            for name, key in own.items()
            if name not in above
        ]
        self._told.update(said)
        self.parts += [title, *["\n".join([_HEAD, *rows])] * bool(rows)]
        self.parts += [f"It also takes {_listed(above)}."] * bool(above)


def _reference() -> str:
    ode, page, essential = _keys(), Reference(), ESSENTIAL.split()
    # These two are measured on the system, or have no default.
    ode["task.origin"] = ode["task.origin"]._replace(default="`null`")
    ode["task.name"] = ode["task.name"]._replace(default="")
    kinds = {type(task): name for name, task in reversed(NAMED_TASKS.items())}
    tasks = {name: _keys(name) for name in NAMED_TASKS if name in kinds.values()}
    algorithms = {name: _keys(algorithm=name) for name in ALGORITHMS}

    def part(names: Iterable[str], prefix: str = "") -> dict[str, Key]:
        return {name: ode[name] for name in names if name.startswith(prefix)}

    page.add("## The keys that you need", part(essential))
    page.parts.append("## Other keys\n\nMost runs need none of these.")
    of_tasks = _common(ode, tasks.values())
    of_algorithms = _common(ode, algorithms.values())
    of_the_run = [name for name in of_tasks if not name.startswith("algorithm.")]
    page.add("### The run, and every task", part(of_the_run), essential)
    page.add("### Your own system", part(ode, "task."), [*essential, *of_tasks])
    for name, keys in tasks.items():
        others = [it for it in NAMED_TASKS if type(NAMED_TASKS[it]) is type(NAMED_TASKS[name])][1:]
        lead = f"\n\n{_listed(others)} have these keys too, with [other values](tasks.md)."
        own = {key: it for key, it in keys.items() if key.startswith("task.")}
        page.add(f"### Task: {name}{lead * bool(others)}", own, of_tasks)

    page.add("### Every algorithm", part(of_algorithms, "algorithm."), essential)
    of_gradients = _common(ode, (algorithms[name] for name in _LIKE_EPI))
    title = "### Algorithms: epi, cbf and penalty"
    page.add(title, part(of_gradients), [*essential, *of_algorithms])
    page.add("### Algorithm: epi", ode, [*essential, *of_gradients])
    for name, keys in algorithms.items():
        if name != "epi":
            lead = (ALGORITHMS[name].__doc__ or "").strip()
            shared = of_gradients if name in _LIKE_EPI else of_algorithms
            page.add(f"### Algorithm: {name}\n\n{lead}", keys, shared)
    page.parts += ["### Trainer", f"{_listed(TRAINER_KEYS)}."]
    return "\n\n".join(page.parts) + "\n"


def pages() -> dict[Path, str]:
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return {PAGE: written + MARK + "\n" + _reference()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
