"""Resolves a run's settings: defaults, tuned defaults, the file, then overrides."""

import copy
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epi_lightning._errors import CheckpointError, ConfigError, suggest
from epi_lightning.config._idle import (
    idle_run_keys,
    idle_task_keys,
    idle_warnings,
    refuse_idle,
    unread_keys,
)
from epi_lightning.config._layers import (
    Layer,
    Overrides,
    flatten,
    layer_of,
    merge,
    override_layers,
    typed,
)
from epi_lightning.config._recipe import built_in_parent, recipe
from epi_lightning.config._shipped import find_file, shipped_configs
from epi_lightning.config._validate import check_run, check_task
from epi_lightning.config.plugins._classes import anchored, import_class, is_plugin, locate
from epi_lightning.config.plugins._components import (
    COMPONENT_KEYS,
    anchor_classes,
    components,
    drop_replaced,
)
from epi_lightning.config.plugins._sources import NAMING_CODE, portable
from epi_lightning.config.reading._convert import (
    all_keys,
    canonical,
    field_types,
    named_entries,
    unknown_key,
)
from epi_lightning.config.reading._intervals import read_intervals
from epi_lightning.config.reading._references import resolve_references
from epi_lightning.config.reading._yaml import (
    Table,
    dump,
    from_python,
    read_table,
)
from epi_lightning.config.schema._algorithms import AlgorithmConfig, EPIConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import NAMED_TASKS, anchor_files
from epi_lightning.config.schema._run import (
    CONFIG_VERSION,
    ROUNDS,
    RunConfig,
)
from epi_lightning.config.schema._tasks import ClockConfig, TaskConfig, UserTaskConfig
from epi_lightning.formats._configs import earlier_defaults, holds_idle_task_keys, is_resolved

if TYPE_CHECKING:  # it imports torch
    from epi_lightning._problem import Problem

log = logging.getLogger("epi_lightning")

# What a file says for its own algorithm does not carry over to another.
_TIED_TO_THE_ALGORITHM = ("algorithm", "iterations", "episodes")


def _resolve_name(layers: list[Layer], section: str, known: Mapping[str, Any]) -> str | None:
    for layer in reversed(layers):
        if word := layer.name_of(section):
            if is_plugin(word.text):
                return anchored(word.text, layer.folder)
            if canonical(word.text) not in known:
                hint = suggest(word.text, known)
                raise ConfigError(f"{word.where}: {section}.name cannot be '{word.text}'. {hint}")
            return canonical(word.text)
    return None


def _schema(name: str) -> type[AlgorithmConfig]:
    schema = ALGORITHMS.get(name) or getattr(import_class(name), "config_class", None)
    if not (isinstance(schema, type) and issubclass(schema, AlgorithmConfig)):
        raise ConfigError(f"{name} must subclass epi_lightning.Algorithm")
    return schema


def _values(layer: Layer, defaults: RunConfig) -> dict[str, Any]:
    """A layer's typed values, with its paths made absolute and its file of intervals read."""
    values = typed(layer, defaults)
    anchor_files(values.get("task", {}), layer.folder)
    if ".py:" in (source := values.get("init_from") or "") and "${" not in source:
        values["init_from"] = anchored(source, layer.folder)
    for key in values.get("trainer", {}).keys() & COMPONENT_KEYS:
        values["trainer"][key] = anchor_classes(values["trainer"][key], layer.folder)
    clock = values.get("task", {}).get("clock", {})
    # The intervals are kept and the path is not, so a checkpoint needs no other file.
    if isinstance(clock, dict) and (file := clock.pop("file", None)):
        if clock.get("intervals"):
            raise ConfigError("give task.clock.file or task.clock.intervals, and not both")
        clock["intervals"] = read_intervals(locate(file, layer.folder))
    if isinstance(clock, dict) and "kind" not in clock:
        # Writing only `dt` or `intervals` can mean nothing but that clock.
        clock |= {"kind": "fixed"} if "dt" in clock else {}
        clock |= {"kind": "list"} if clock.get("intervals") else {}
    return values


def _merge(defaults: RunConfig, layers: list[dict[str, Any]]) -> RunConfig:
    def resolve(written: Any) -> dict[str, Any] | None:
        if (resolved := resolve_references(written)) == written:
            return None
        # Values that references produced have not met their types and limits yet.
        return _values(layer_of(from_python(resolved, "after ${...}"), Path.cwd()), defaults)

    drop_replaced(layers)
    return merge(defaults, layers, resolve)


def _is_same_algorithm(own: str, named: str, schema: type, stored: bool) -> bool:
    """Also when `named` is a subclass of `own`, or is the new place of its class."""
    (source, _, name), new_name = own.rpartition(":"), named.rpartition(":")[2]
    moved = is_plugin(own) and name == new_name and (stored or not Path(source).exists())
    return moved or own in (named, built_in_parent(schema))


@dataclass
class Draft:
    """The user's settings, before the system has given its own clock and its facts.

    `own` is always the values of `task.*` that follow from the user's model or environment.
    """

    defaults: RunConfig
    base: Layer
    of_base: list[dict[str, Any]]
    of_overrides: list[dict[str, Any]]
    dropped: dict[str, str]  # the keys that were for another algorithm, and a warning of each
    stored: bool  # in a checkpoint

    def merged(self, own: dict[str, Any], beneath: Iterable[dict[str, Any]] = ()) -> RunConfig:
        layers = [*beneath, {"task": own}, *self.of_base, *self.of_overrides]
        config = _merge(self.defaults, [*layers, {"version": CONFIG_VERSION}])
        self._keep_length(config.task.clock, own)
        return config

    def checked(self, own: dict[str, Any], beneath: Iterable[dict[str, Any]] = ()) -> RunConfig:
        config, keys = self.merged(own, beneath), self._keys_in_force(own)
        check_task(config.task)
        refuse_idle(keys, idle_task_keys(config.task, keys))
        config.set_by_user = config.task.set_by_user = config.algorithm.set_by_user = keys
        return config

    def resolved(self, own: dict[str, Any], problem: "Problem | None" = None) -> RunConfig:
        if problem and problem.kind in ("mujoco", "environment"):
            own = own | {"contacts": problem.contacts}
        elif problem and problem.kind in ("ode", "discrete", "fmu"):
            own = own | {"origin": list(problem.origin)}
        config = self.checked(own, recipe(self.defaults, self.merged(own), problem))
        config.extra_iterations = self._extra_iterations(config)
        check_run(config)
        for key in COMPONENT_KEYS:
            components(config.trainer.get(key), f"trainer.{key}")
        config.load_warnings = (
            *(said for key, said in self.dropped.items() if key not in config.set_by_user),
            *idle_warnings(config.set_by_user, "", idle_run_keys(config, self.stored)),
        )
        return config

    @property
    def written(self) -> set[str]:
        """The dotted keys that the file or an override gives."""
        layers = map(flatten, [self.of_base[-1], *self.of_overrides])
        return {"task.name", "algorithm.name"}.union(*layers) - {"version", "run_dir"}

    def _extra_iterations(self, config: RunConfig) -> int:
        """Whichever of the two keys was written last decides."""
        can_go_on = isinstance(config.algorithm, EPIConfig) and config.algorithm.safety
        for written in (_keys_set(self.of_overrides), _keys_set(self.of_base)):
            if "extra_iterations" in written and config.extra_iterations and not can_go_on:
                if "extra_iterations" in config.set_by_user:
                    raise ConfigError(
                        "extra_iterations has no effect: only `epi`, with its safety, trains on. "
                        "Leave it out."
                    )
                return 0
            if {"iterations", "extra_iterations"} & written:
                return config.extra_iterations * ("extra_iterations" in written)
        return (config.extra_iterations or ROUNDS * config.round_length) * can_go_on

    def _without_overrides(self, own: dict[str, Any]) -> TaskConfig | None:
        """None where that is the same task, or where it refers to an override."""
        if not any(layer.get("task") for layer in self.of_overrides):
            return None
        layers = [{"task": own}, *({"task": it.get("task", {})} for it in self.of_base)]
        with suppress(ConfigError):
            return _merge(self.defaults, layers).task
        return None

    def _keep_length(self, clock: ClockConfig, own: dict[str, Any]) -> None:
        """An override that chooses another kind of clock leaves an episode as long as it was."""
        if not any("clock" in layer.get("task", {}) for layer in self.of_overrides):
            return
        key, before = clock.keys_read[0], self._without_overrides(own)
        written = self.of_overrides + self.of_base * (not is_resolved(self.base.entries))
        if not before or key in before.clock.keys_read or f"task.clock.{key}" in _keys_set(written):
            return
        seconds = float(f"{before.clock.episode_steps * before.clock.mean_interval:.12g}")
        if key == "duration" and seconds:
            clock.duration = seconds
        elif key == "steps":
            clock.steps = max(1, round(seconds / clock.mean_interval))

    def _keys_in_force(self, own: dict[str, Any]) -> frozenset[str]:
        """What the user wrote, less what a run wrote and what an override has put out of use."""
        keys, entries = _keys_set(self.of_base[-1:]), self.base.entries
        if self.stored or holds_idle_task_keys(self.base.version, entries):
            keys = set()
        elif is_resolved(entries):
            usual, given = flatten(asdict(self.defaults)), flatten(self.of_base[-1])
            keys = {key for key in keys if key.startswith("task.") and given[key] != usual.get(key)}
        elif self.base.is_shipped and self.of_overrides:
            keys = {key for key in keys if key.startswith("task.")}
        if keys and (before := self._without_overrides(own)):
            keys -= unread_keys(self.merged(own).task) - unread_keys(before)
        return frozenset(keys | _keys_set(self.of_overrides))


def _draft(
    base: Layer, overrides: Overrides, stored: bool = False, schema: type | None = None
) -> Draft:
    later = override_layers(overrides)
    task_name = _resolve_name([base, *later], "task", NAMED_TASKS)
    if task_name is None:
        for name, node in base.entries.items():
            if name not in field_types(RunConfig):
                raise unknown_key(node, name, "", all_keys(RunConfig, ""))
        raise ConfigError(f"the config sets no task.name. {suggest('', NAMED_TASKS)}")
    own = _resolve_name([base], "algorithm", ALGORITHMS) or "epi"
    algorithm = _resolve_name(later, "algorithm", ALGORITHMS) or own
    schema = schema or _schema(algorithm)
    dropped = {}
    if not _is_same_algorithm(own, algorithm, schema, stored):
        if not (is_resolved(base.entries) or base.is_shipped):
            why = f"in the config has no effect: it was set for {own}, and {algorithm} runs."
            dropped = {key: f"{key} {why}" for key in _keys_of_the_algorithm(base)}
        kept = {k: v for k, v in base.entries.items() if k not in _TIED_TO_THE_ALGORITHM}
        base = replace(base, entries=kept)
    task = copy.deepcopy(NAMED_TASKS.get(task_name)) or UserTaskConfig(name=task_name)
    defaults = RunConfig(task=task, algorithm=schema(name=algorithm))
    earlier = earlier_defaults(base.version, base.entries, flatten(asdict(defaults)))
    of_base = [_values(layer, defaults) for layer in (*override_layers(earlier), base)]
    return Draft(defaults, base, of_base, [_values(it, defaults) for it in later], dropped, stored)


def _keys_of_the_algorithm(layer: Layer) -> list[str]:
    own = named_entries(layer.entries.get("algorithm", Table({}, "")), "algorithm.")
    budget = [key for key in ("iterations", "episodes") if key in layer.entries]
    return budget + [f"algorithm.{key}" for key in own if key != "name"]


def _keys_set(layers: list[dict[str, Any]]) -> set[str]:
    """Null and an empty list ask for nothing."""
    values = {key: value for layer in layers for key, value in flatten(layer).items()}
    return {key for key, value in values.items() if value not in (None, [])}


def log_warnings(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)


def read_draft(config: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Draft:
    """From a file, the name of a shipped config, or a mapping. It runs no task."""
    if isinstance(config, Mapping):
        return _draft(layer_of(from_python(config, "config"), Path.cwd()), overrides)
    path = find_file(config, shipped_configs(), "config")
    return _draft(layer_of(read_table(path), path.parent), overrides)


def load_stored(
    values: Mapping[str, Any],
    overrides: Overrides = (),
    schema: type[AlgorithmConfig] | None = None,
) -> RunConfig:
    """A checkpoint's config. Given its algorithm's `schema`, it imports nothing that it names."""
    if schema:
        keys = field_types(schema)
        known = {k: v for k, v in values["algorithm"].items() if k in keys}
        values = {**values, "algorithm": known}
    for key, value in flatten(dict(values)).items():
        is_file = "".join(canonical(key).split()) == "task.clock.file" and value is not None
        if is_file or "${" in str(value):
            raise CheckpointError(
                f"the checkpoint's {key} is '{value}'. No run stores a reference or a file of "
                "intervals, so it has been edited"
            )
    base = layer_of(from_python(values, "config"), Path.cwd())
    config = _draft(base, overrides, True, schema).resolved({})
    if schema is None:  # as for a resumed run
        log_warnings(config.load_warnings)
    return config


def as_written(config: RunConfig) -> dict[str, Any]:
    """Plain values that load as `config`. Keys that its task does not read would be refused."""
    values = asdict(config)
    for key in unread_keys(config.task):
        *sections, last = key.split(".")
        del reduce(getitem, sections, values)[last]
    return values


def to_yaml(config: RunConfig) -> str:
    values = as_written(config)
    for key, name in flatten(values).items():
        if key in NAMING_CODE and name:
            *sections, last = key.split(".")
            reduce(getitem, sections, values)[last] = portable(name)
    return dump(values)
