"""A study: configs, variants and seeds, each combination of which is one run."""

import hashlib
import itertools
import json
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._idle import (
    idle_after_training,
    idle_algorithm_keys,
    idle_warnings,
    refuse_idle,
)
from epi_lightning.config._layers import Overrides, override_pairs
from epi_lightning.config._load import Draft, load_stored, read_draft
from epi_lightning.config._shipped import find_file, shipped_studies
from epi_lightning.config._validate import check_memory
from epi_lightning.config.plugins._classes import locate
from epi_lightning.config.reading._convert import as_table, convert, named_entries
from epi_lightning.config.reading._yaml import Items, Node, Table, Word, parse, read_table, written
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._run import RunConfig

STUDY_VERSION = 1
MAX_RUNS = 10_000

_KEYS = (
    *("version", "title", "configs", "seeds", "episodes"),
    *("overrides", "variants", "grid", "evaluations", "quick"),
)
# They change where and how fast a run goes, not what it learns.
_INCIDENTAL = ("run_dir", "physics_threads", "checkpoint_seconds", "rank_timeout")


@dataclass
class PlannedRun:
    config: str
    variant: str
    overrides: list[str]
    settings: RunConfig
    written: set[str]  # as in `Draft`

    @property
    def warnings(self) -> list[str]:
        """As far as the settings show. A run's process gets them resolved, and warns of none."""
        own = self.settings.algorithm
        rules = idle_algorithm_keys(own, False) if own.name in ALGORITHMS else iter(())
        return [*self.settings.load_warnings, *idle_warnings(own.set_by_user, "algorithm.", rules)]

    @property
    def folder_name(self) -> str:
        """Ends in a digest of the settings, so an edited study never reuses a stale run."""
        values = {k: v for k, v in asdict(self.settings).items() if k not in _INCIDENTAL}
        digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:8]
        words = re.sub(r"[^\w.=]+", "_", f"{Path(self.config).stem}-{self.variant}")[:60]
        return f"{words}-seed{self.settings.seed}-{digest}"


@dataclass
class Study:
    name: str
    title: str
    configs: list[str]
    seeds: list[int] = field(default_factory=list)  # none: each config's own
    episodes: int = 100
    overrides: list[str] = field(default_factory=list)
    variants: dict[str, list[str]] = field(default_factory=dict)
    grid: dict[str, list[str]] = field(default_factory=dict)
    evaluations: dict[str, list[str]] = field(default_factory=dict)

    def extend(self, overrides: Overrides) -> None:
        """`key=a,b` adds an axis to the grid. A single value applies to every run."""
        for key, node in override_pairs(overrides):
            listed = node
            if isinstance(node, Word) and "," in node.text and not node.quoted:
                listed = (
                    parse(f"[{node.text.replace(',', ', ')}]", f"override {key}", False) or node
                )
            if listed is not node and isinstance(listed, Items):
                self.grid[key] = [written(item) for item in listed.items]
            else:
                self.overrides.append(f"{key}={written(node)}")

    def runs(
        self, resolve: Callable[[Draft], RunConfig] = lambda it: it.resolved({})
    ) -> list[PlannedRun]:
        """Resolves every config, so that a mistake stops the sweep before it starts."""
        axes = [[f"{key}={value}" for value in values] for key, values in self.grid.items()]
        seeds = [[f"seed={seed}"] for seed in dict.fromkeys(self.seeds)] or [[]]
        variants = self.variants or {"": []}
        count = len(self.configs) * len(variants) * len(seeds)
        for axis in axes:
            count *= len(axis)
        if not 0 < count <= MAX_RUNS:
            raise ConfigError(f"the sweep has {count:,} runs; it may have 1 to {MAX_RUNS:,}")
        planned = []
        for seed, config, variant, point in itertools.product(
            seeds, self.configs, variants, itertools.product(*axes)
        ):
            overrides = [*variants[variant], *self.overrides, *point, *seed]
            named = [item for item in overrides if item.startswith("config=")]
            source = named[-1].removeprefix("config=").strip('"') if named else config
            source = source.replace("{config}", config)
            overrides = [item for item in overrides if item not in named]
            settings = resolve(draft := read_draft(source, overrides))
            check_memory(settings)
            for changes in self.evaluations.values():
                task = load_stored(asdict(settings), changes).task
                refuse_idle(task.set_by_user, idle_after_training(task))
            shown = [item for item in point if not item.startswith("seed=")]
            label = " ".join(filter(None, [variant, *shown])) or "default"
            words = [f"--config={source}", *overrides]
            planned.append(PlannedRun(config, label, words, settings, draft.written))
        return planned


def _assignments(node: Node, key: str) -> list[str]:
    return [f"{name}={written(value)}" for name, value in as_table(node, key).entries.items()]


def _listed(node: Node) -> list[Node]:
    return node.items if isinstance(node, Items) else [node]


def read_study(name: str | Path, quick: bool = False) -> Study:
    path = find_file(name, shipped_studies(), "study")
    entries = named_entries(read_table(path), "")
    smaller = named_entries(entries.get("quick", Table({}, "")), "quick.")
    for key, node in [*entries.items(), *smaller.items()]:
        if key not in _KEYS:
            raise ConfigError(f"{node.where}: a study has no key '{key}'. {suggest(key, _KEYS)}")
    if quick and not smaller:
        raise ConfigError(f"{path} has no 'quick' section")
    values: dict[str, Any] = {"title": path.stem, "overrides": []}
    for key, node in [*entries.items(), *(smaller.items() if quick else [])]:
        if key == "version" and convert(node, int, key) > STUDY_VERSION:
            raise ConfigError(f"{node.where}: this study is newer than this release. Upgrade it.")
        if key in ("title", "episodes"):
            values[key] = convert(node, str if key == "title" else int, key)
        elif key in ("configs", "seeds"):
            values[key] = [
                convert(item, int if key == "seeds" else str, key) for item in _listed(node)
            ]
        elif key == "overrides":
            values[key] += _assignments(node, key)
        elif key == "grid":
            values[key] = {
                k: list(map(written, _listed(v))) for k, v in as_table(node, key).entries.items()
            }
        elif key in ("variants", "evaluations"):
            values[key] = {k: _assignments(v, k) for k, v in as_table(node, key).entries.items()}
    if "configs" not in values:
        raise ConfigError(f"{path} lists no 'configs'")
    beside = {config: locate(config, path.parent) for config in values["configs"]}
    values["configs"] = [str(file) if file.is_file() else config for config, file in beside.items()]
    return Study(name=path.stem + "-quick" * quick, **values)
