"""Resolves a run's settings: defaults, tuned defaults, the file, then overrides."""

import copy
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeAlias

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config._idle import idle_run_keys, idle_task_keys, idle_warnings
from epi_lightning.config._layers import (
    Layer,
    Overrides,
    built_in_parent,
    earlier,
    families,
    flatten,
    layer_of,
    merge,
    ode_families,
    override_layers,
    tuned,
    typed,
)
from epi_lightning.config._shipped import find_file, shipped_configs
from epi_lightning.config._stored import stored_layer
from epi_lightning.config._validate import check_run
from epi_lightning.config.plugins._classes import anchored, import_class, is_plugin, locate
from epi_lightning.config.plugins._components import (
    COMPONENT_KEYS,
    anchor_classes,
    components,
    drop_replaced,
)
from epi_lightning.config.plugins._sources import (
    NAMING_CODE,
    in_this_install,
    portable,
    stand_in_warning,
)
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
    Node,
    Table,
    Word,
    dump,
    from_python,
    read_table,
)
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import NAMED_TASKS, anchor_files
from epi_lightning.config.schema._run import (
    CONFIG_VERSION,
    RunConfig,
)
from epi_lightning.config.schema._tasks import TaskConfig, UserTaskConfig
from epi_lightning.formats._configs import is_resolved
from epi_lightning.formats._places import was_shipped

log = logging.getLogger("epi_lightning")

# The values of `task.*` that follow from the task itself.
Finder: TypeAlias = Callable[[TaskConfig], dict[str, Any]]
ODE_MEMBERS = "members"  # beside the values that a `Finder` gives: what an `ODESystem` declares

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
    for key in values.get("trainer", {}).keys() & COMPONENT_KEYS:
        values["trainer"][key] = anchor_classes(values["trainer"][key], layer.folder)
    clock = values.get("task", {}).get("clock", {})
    # The intervals are kept and the path is not, so a checkpoint needs no other file.
    if isinstance(clock, dict) and (file := clock.pop("file", None)):
        if clock.get("intervals"):
            layer.warnings.append("task.clock.intervals has no effect: task.clock.file is read.")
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


def _resolve(
    base: Layer,
    overrides: Overrides,
    find: Finder | None,
    schema: type[AlgorithmConfig] | None = None,
) -> RunConfig:
    """A stored config is whole, so it has nothing to `find`."""
    later, stored = override_layers(overrides), find is None
    task_name = _resolve_name([base, *later], "task", NAMED_TASKS)
    if task_name is None:
        for name, node in base.entries.items():
            if name not in field_types(RunConfig):
                raise unknown_key(node, name, "", all_keys(RunConfig, ""))
        raise ConfigError(f"the config sets no task.name. {suggest('', NAMED_TASKS)}")
    own = _resolve_name([base], "algorithm", ALGORITHMS) or "epi"
    algorithm = _resolve_name(later, "algorithm", ALGORITHMS) or own
    schema = schema or _schema(algorithm)
    dropped = []
    if not _is_same_algorithm(own, algorithm, schema, stored):
        dropped = _keys_of_the_algorithm(base)
        kept = {k: v for k, v in base.entries.items() if k not in _TIED_TO_THE_ALGORITHM}
        base = replace(base, entries=kept)
    task = copy.deepcopy(NAMED_TASKS.get(task_name)) or UserTaskConfig(name=task_name)
    defaults = RunConfig(task=task, algorithm=schema(name=algorithm))
    given = [_values(layer, defaults) for layer in (*earlier(base, defaults), base, *later)]

    def merged(task: TaskConfig, found: dict[str, Any], more: tuple[str, ...] = ()) -> RunConfig:
        recipe = tuned(defaults, task, more)
        layers = [*recipe, {"task": found}, *given, {"version": CONFIG_VERSION}]
        return _merge(defaults, layers)

    config = merged(task, {})
    found = find(config.task) if find else {}
    more = ode_families(config, found.pop(ODE_MEMBERS)) if ODE_MEMBERS in found else ()
    if found or families(config.task, more) != families(task):
        config = merged(merged(task, found).task if found else config.task, found, more)
    check_run(config)
    for key in COMPONENT_KEYS:
        components(config.trainer.get(key), f"trainer.{key}")

    of_base, *of_later = given[len(given) - len(later) - 1 :]
    keys = _keys_set(of_later)
    if is_resolved(base.entries):
        dropped = []
    elif base.folder.resolve().is_relative_to(CONF.resolve()) and later:
        # An override may put a shipped config's keys out of use, which the user never wrote.
        keys, dropped = keys | _idle_in_itself(defaults, found, of_base), []
    else:
        keys |= _keys_set([of_base])
    config.set_by_user = config.task.set_by_user = config.algorithm.set_by_user = frozenset(keys)
    config.task.load_warnings = (
        *(warning for layer in (base, *later) for warning in layer.warnings),
        *idle_warnings(keys, "task.", idle_task_keys(config.task)),
    )
    config.load_warnings = (
        *(
            f"{key} in the config has no effect: it was set for {own}, and {algorithm} runs."
            for key in dropped
            if key not in keys
        ),
        *idle_warnings(keys, "", idle_run_keys(config, stored)),
    )
    return config


def _keys_of_the_algorithm(layer: Layer) -> list[str]:
    own = named_entries(layer.entries.get("algorithm", Table({}, "")), "algorithm.")
    budget = [key for key in ("iterations", "episodes") if key in layer.entries]
    return budget + [f"algorithm.{key}" for key in own if key != "name"]


def _keys_set(layers: list[dict[str, Any]]) -> set[str]:
    """Null and an empty list ask for nothing."""
    values = {key: value for layer in layers for key, value in flatten(layer).items()}
    return {key for key, value in values.items() if value not in (None, [])}


def _idle_in_itself(defaults: RunConfig, found: dict[str, Any], values: dict[str, Any]) -> set[str]:
    """The keys of a layer's task that would be idle with no layer over it."""
    try:
        task = merge(defaults, [{"task": found}, {"task": values.get("task", {})}]).task
    except ConfigError:  # it refers to a key of another layer
        return set()
    idle = {f"task.{key}" for keys, _ in idle_task_keys(task) for key in keys.split()}
    return idle & _keys_set([values])


def log_warnings(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)


def _find_shipped_systems(layer: Layer, node: Node, key: str = "") -> None:
    """Point the names of another install's shipped systems at this one's."""
    for name, item in node.entries.items() if isinstance(node, Table) else ():
        own = f"{key}.{canonical(name)}".lstrip(".")
        if isinstance(item, Word) and own in NAMING_CODE:
            file, found = item.text.rpartition(":")[0], in_this_install(item.text)
            certain = was_shipped(file, None)
            # In a file of the user's, a path through conf/ is their own.
            stored = is_resolved(layer.entries) and not (layer.folder / file).is_file()
            if found != item.text and (certain or stored):
                assert isinstance(node, Table)
                node.entries[name] = replace(item, text=found)
                layer.warnings += [] if certain else [stand_in_warning(own, item.text, found)]
        _find_shipped_systems(layer, item, own)


def _base_layer(config: str | Path | Mapping[str, Any]) -> Layer:
    if isinstance(config, Mapping):
        layer = layer_of(from_python(config, "config"), Path.cwd())
    else:
        path = find_file(config, shipped_configs(), "config")
        layer = layer_of(read_table(path), path.parent)
    _find_shipped_systems(layer, Table(layer.entries, ""))
    return layer


def nothing_found(task: TaskConfig) -> dict[str, Any]:
    """The `Finder` that runs no task."""
    return {}


def resolve_config(
    config: str | Path | Mapping[str, Any], overrides: Overrides, find: Finder
) -> RunConfig:
    """From a file, the name of a shipped config, or a mapping."""
    return _resolve(_base_layer(config), overrides, find)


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
    config = _resolve(stored_layer(values), overrides, None, schema)
    if schema is None:  # as for a resumed run
        log_warnings(config.load_warnings)
    return config


def written_keys(config: str | Path, overrides: Overrides, settings: RunConfig) -> set[str]:
    """The dotted keys of `settings` that the user set."""
    base = _base_layer(config)
    if (_resolve_name([base], "algorithm", ALGORITHMS) or "epi") != settings.algorithm.name:
        base.entries.pop("algorithm", None)
    layers = [_values(layer, settings) for layer in (base, *override_layers(overrides))]
    return {"task.name", "algorithm.name"}.union(*map(flatten, layers)) - {"version"}


def to_yaml(config: RunConfig) -> str:
    values = asdict(config)
    for key, name in flatten(values).items():
        if key in NAMING_CODE and name:
            *sections, last = key.split(".")
            reduce(getitem, sections, values)[last] = portable(name)
    return dump(values)
