"""Show the tasks, algorithms, shipped configs and studies."""

import argparse

TAKES_OVERRIDES = False
EXAMPLES = ("", "studies")

_KINDS = ("tasks", "algorithms", "configs", "studies")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=_KINDS, help="only these")


def _entries(kind: str) -> dict[str, str]:
    from dataclasses import fields

    from epi_lightning.config._shipped import shipped_configs, shipped_studies
    from epi_lightning.config._study import read_study
    from epi_lightning.config.reading._text import read_text
    from epi_lightning.config.schema._baselines import ALGORITHMS
    from epi_lightning.config.schema._environment import NAMED_TASKS

    if kind == "algorithms":
        summaries = {
            name: (schema.__doc__ or "").splitlines()[0] for name, schema in ALGORITHMS.items()
        }
        return {
            name: text.partition(": ")[2].partition(". ")[0].rstrip(".")
            for name, text in summaries.items()
        }
    if kind == "studies":
        return {name: read_study(path).title for name, path in shipped_studies().items()}
    if kind == "configs":
        return {
            name: read_text(path).split("\n")[0].lstrip("# ")
            for name, path in shipped_configs().items()
        }
    entries = {}
    for name, task in NAMED_TASKS.items():
        partitions = [
            field.metadata["choices"] for field in fields(task) if field.name == "partition"
        ]
        entries[name] = task.family + "".join(
            f"; task.partition: {', '.join(p)}" for p in partitions
        )
    return entries


def run(arguments: argparse.Namespace) -> None:
    for kind in [arguments.kind] if arguments.kind else _KINDS:
        print(f"{kind}:")
        entries = _entries(kind)
        width = max(map(len, entries), default=0)
        for name, description in entries.items():
            print(f"  {name:<{width}}  {description}")
