"""Resolves a run's settings: defaults, tuned defaults, the file, then overrides."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._shipped import CONF, find_file, shipped_configs
from epi_lightning.config._validate import check_run
from epi_lightning.config.plugins._classes import anchored, import_class, is_plugin, locate
from epi_lightning.config.plugins._components import (
    COMPONENT_KEYS,
    anchor_classes,
    components,
    drop_replaced,
)
from epi_lightning.config.reading._convert import (
    all_keys,
    canonical,
    convert,
    convert_section,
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
    parse,
    read_table,
)
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import NAMED_TASKS, anchor_files
from epi_lightning.config.schema._run import (
    CONFIG_VERSION,
    TRAINER_ALTERNATIVES,
    TRAINER_KEYS,
    RunConfig,
)
from epi_lightning.config.schema._tasks import TaskConfig, UserTaskConfig
from epi_lightning.formats._configs import earlier_defaults

Overrides: TypeAlias = Sequence[str] | Mapping[str, Any]
# The values of `task.*` that follow from the task itself.
Finder: TypeAlias = Callable[[TaskConfig], dict[str, Any]]

# What a file says for its own algorithm does not carry over to another.
_TIED_TO_THE_ALGORITHM = ("algorithm", "iterations", "episodes")


@dataclass
class _Layer:
    entries: dict[str, Node]
    folder: Path  # relative paths start here

    def name_of(self, section: str) -> Word | None:
        if section not in self.entries:
            return None
        name = named_entries(self.entries[section], f"{section}.").get("name")
        if name is not None and not isinstance(name, Word):
            raise ConfigError(f"{name.where}: {section}.name must be a single name")
        return name


def _layer(root: Node, folder: Path) -> _Layer:
    entries = named_entries(root, "")
    for section in ("task", "algorithm"):
        short = entries.get(section)
        if isinstance(short, Word) and not short.is_null:
            entries[section] = Table({"name": short}, short.where)
    if "version" in entries and convert(entries["version"], int, "version") > CONFIG_VERSION:
        raise ConfigError(
            f"{entries['version'].where}: this config's version is newer than "
            f"{CONFIG_VERSION}, the last that this release reads. Upgrade epi-lightning."
        )
    return _Layer(entries, folder)


def override_pairs(overrides: Overrides) -> list[tuple[str, Node]]:
    if isinstance(overrides, Mapping):
        return [(key, from_python(value, "overrides")) for key, value in overrides.items()]
    pairs = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise ConfigError(f"the override '{override}' must be written key=value")
        # Anything else is literal, so that a path may hold '#' or ': '.
        structured = text.startswith(("[", "{", "'", '"'))
        value = parse(text, f"override {key}", numbered=False) if structured else None
        pairs.append((key, value or Word(text.strip(), "override")))
    return pairs


def _override_layers(overrides: Overrides) -> list[_Layer]:
    layers = []
    for key, node in override_pairs(overrides):
        for part in reversed(key.split(".")):
            node = Table({part: node}, node.where)
        layers.append(_layer(node, Path.cwd()))
    return layers


def _resolve_name(layers: list[_Layer], section: str, known: Mapping[str, Any]) -> str | None:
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


def built_in_parent(schema: type) -> str | None:
    """The built-in algorithm whose settings these are, or extend."""
    names = {kind: name for name, kind in ALGORITHMS.items()}
    return next((names[kind] for kind in schema.__mro__ if kind in names), None)


def families(task: TaskConfig) -> tuple[str, ...]:
    """The sections of conf/algorithms/ that apply, weakest first."""
    contacts = ("locomotion",) if getattr(task, "contacts", None) else ()
    return tuple(dict.fromkeys(("all", task.family, *contacts, task.name)))


def _tuned_layers(name: str | None, task: TaskConfig) -> list[_Layer]:
    path = CONF / "algorithms" / f"{name}.yaml"
    if not path.exists():
        return []
    sections = read_table(path).entries
    parent = sections.get("extends")
    inherited = _tuned_layers(parent.text, task) if isinstance(parent, Word) else []
    own = [_layer(sections[key], path.parent) for key in families(task) if key in sections]
    return inherited + own


def _tuned(defaults: RunConfig, task: TaskConfig) -> list[dict[str, Any]]:
    """A subclass gets its parent's, but for the defaults that it has declared itself."""
    schema = type(defaults.algorithm)
    parent = built_in_parent(schema)
    own = schema.__mro__[: schema.__mro__.index(ALGORITHMS[parent])] if parent else ()
    layers = [_typed(layer, defaults) for layer in _tuned_layers(parent, task)]
    for layer, kind in product(layers, own):
        for name in vars(kind).get("__annotations__", ()):
            layer.get("algorithm", {}).pop(name, None)
    return layers


def _earlier(base: _Layer, defaults: RunConfig) -> list[_Layer]:
    """What a resolved config of an older version leaves unsaid."""
    version = base.entries.get("version")
    values = earlier_defaults(convert(version, int, "version"), base.entries) if version else {}
    keys = flatten(asdict(defaults))
    if "algorithm" not in base.entries:  # another algorithm has taken its place
        keys = {key: value for key, value in keys.items() if not key.startswith("algorithm.")}
    return _override_layers({key: value for key, value in values.items() if key in keys})


def _trainer_values(node: Node) -> dict[str, Any]:
    values = {}
    for name, item in named_entries(node, "trainer.").items():
        if name in TRAINER_ALTERNATIVES:
            raise ConfigError(
                f"{item.where}: trainer.{name} has no effect. Set {TRAINER_ALTERNATIVES[name]}."
            )
        if name not in TRAINER_KEYS:
            raise unknown_key(item, name, "trainer.", [f"trainer.{key}" for key in TRAINER_KEYS])
        values[name] = convert(item, TRAINER_KEYS[name], f"trainer.{name}")
    return values


def _typed(layer: _Layer, defaults: RunConfig) -> dict[str, Any]:
    sections = {"task": type(defaults.task), "algorithm": type(defaults.algorithm)}
    values: dict[str, Any] = {}
    for name, node in layer.entries.items():
        if name in sections:
            values[name] = convert_section(node, sections[name], f"{name}.")
            values[name].pop("name", None)
        elif name == "trainer":
            values[name] = _trainer_values(node)
        elif name in field_types(RunConfig):
            values |= convert_section(Table({name: node}, node.where), RunConfig, "")
        else:
            keys = all_keys(RunConfig, "") + [f"trainer.{key}" for key in TRAINER_KEYS]
            keys += [key for part, kind in sections.items() for key in all_keys(kind, f"{part}.")]
            raise unknown_key(node, name, "", keys)
    anchor_files(values.get("task", {}), layer.folder)
    for key in values.get("trainer", {}).keys() & COMPONENT_KEYS:
        values["trainer"][key] = anchor_classes(values["trainer"][key], layer.folder)
    clock = values.get("task", {}).get("clock", {})
    # The intervals are kept and the path is not, so a checkpoint needs no other file.
    if isinstance(clock, dict) and (file := clock.pop("file", None)):
        clock["intervals"] = read_intervals(locate(file, layer.folder))
    if isinstance(clock, dict) and "kind" not in clock:
        # Writing only `dt` or `intervals` can mean nothing but that clock.
        clock |= {"kind": "fixed"} if "dt" in clock else {}
        clock |= {"kind": "list"} if clock.get("intervals") else {}
    return values


def _merge(defaults: RunConfig, layers: list[dict[str, Any]]) -> RunConfig:
    drop_replaced(layers)
    try:
        merged = OmegaConf.merge(OmegaConf.structured(defaults), *layers)
        written = OmegaConf.to_container(merged, resolve=False)
        if (resolved := resolve_references(written)) != written:
            # Values that references produced have not met their types and limits yet.
            values = _typed(_layer(from_python(resolved, "after ${...}"), Path.cwd()), defaults)
            merged = OmegaConf.merge(OmegaConf.structured(defaults), values)
        config = OmegaConf.to_object(merged)
    except OmegaConfBaseException as error:
        raise ConfigError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    assert isinstance(config, RunConfig)
    return config


def _is_same_algorithm(own: str, named: str, schema: type, stored: bool) -> bool:
    """Also when `named` is a subclass of `own`, or is the new place of its class."""
    (source, _, name), new_name = own.rpartition(":"), named.rpartition(":")[2]
    moved = is_plugin(own) and name == new_name and (stored or not Path(source).exists())
    return moved or own in (named, built_in_parent(schema))


def _resolve(
    base: _Layer,
    overrides: Overrides,
    find: Finder | None,
    schema: type[AlgorithmConfig] | None = None,
) -> RunConfig:
    """A stored config is whole, so it has nothing to `find`."""
    later, stored = _override_layers(overrides), find is None
    task_name = _resolve_name([base, *later], "task", NAMED_TASKS)
    if task_name is None:
        for name, node in base.entries.items():
            if name not in field_types(RunConfig):
                raise unknown_key(node, name, "", all_keys(RunConfig, ""))
        raise ConfigError(f"the config sets no task.name. {suggest('', NAMED_TASKS)}")
    own = _resolve_name([base], "algorithm", ALGORITHMS) or "epi"
    algorithm = _resolve_name(later, "algorithm", ALGORITHMS) or own
    schema = schema or _schema(algorithm)
    if not _is_same_algorithm(own, algorithm, schema, stored):
        kept = {k: v for k, v in base.entries.items() if k not in _TIED_TO_THE_ALGORITHM}
        base = replace(base, entries=kept)
    task = copy.deepcopy(NAMED_TASKS.get(task_name)) or UserTaskConfig(name=task_name)
    defaults = RunConfig(task=task, algorithm=schema(name=algorithm))
    given = [_typed(layer, defaults) for layer in (*_earlier(base, defaults), base, *later)]

    def merged(task: TaskConfig, found: dict[str, Any]) -> RunConfig:
        layers = [*_tuned(defaults, task), {"task": found}, *given, {"version": CONFIG_VERSION}]
        return _merge(defaults, layers)

    config = merged(task, {})
    found = find(config.task) if find else {}
    if found or families(config.task) != families(task):
        config = merged(merged(task, found).task, found)
    check_run(config)
    for key in COMPONENT_KEYS:
        components(config.trainer.get(key), f"trainer.{key}")
    return config


def _base_layer(config: str | Path | Mapping[str, Any]) -> _Layer:
    if isinstance(config, Mapping):
        return _layer(from_python(config, "config"), Path.cwd())
    path = find_file(config, shipped_configs(), "config")
    return _layer(read_table(path), path.parent)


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
        known = {k: v for k, v in values["algorithm"].items() if k in field_types(schema)}
        values = {**values, "algorithm": known}
    return _resolve(_base_layer(values), overrides, None, schema)


def written_keys(config: str | Path, overrides: Overrides, settings: RunConfig) -> set[str]:
    """The dotted keys of `settings` that the user set."""
    base = _base_layer(config)
    if (_resolve_name([base], "algorithm", ALGORITHMS) or "epi") != settings.algorithm.name:
        base.entries.pop("algorithm", None)
    layers = [_typed(layer, settings) for layer in (base, *_override_layers(overrides))]
    return {"task.name", "algorithm.name"}.union(*map(flatten, layers)) - {"version"}


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def to_yaml(config: RunConfig) -> str:
    return dump(asdict(config))
