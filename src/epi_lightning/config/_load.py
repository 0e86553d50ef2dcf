"""Resolves a run's settings: defaults, tuned defaults, the file, then overrides."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config._algorithms import AlgorithmConfig
from epi_lightning.config._baselines import ALGORITHMS
from epi_lightning.config._convert import (
    all_keys,
    canonical,
    convert,
    convert_section,
    field_types,
    named_entries,
    unknown_key,
)
from epi_lightning.config._intervals import read_intervals
from epi_lightning.config._plugins import anchored, import_class, is_plugin, locate
from epi_lightning.config._references import resolve_references
from epi_lightning.config._run import CONFIG_VERSION, TRAINER_ALTERNATIVES, TRAINER_KEYS, RunConfig
from epi_lightning.config._shipped import CONF, find_file, shipped_configs
from epi_lightning.config._tasks import TASKS, TaskConfig, UserTaskConfig
from epi_lightning.config._validate import check_run
from epi_lightning.config._yaml import Node, Table, Word, from_python, parse, read_table

Overrides: TypeAlias = Sequence[str] | Mapping[str, Any]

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


def _defaults(task_name: str, algorithm_name: str) -> RunConfig:
    task: TaskConfig = copy.deepcopy(TASKS.get(task_name)) or UserTaskConfig(name=task_name)
    schema = ALGORITHMS.get(algorithm_name)
    if schema is None:
        schema = getattr(import_class(algorithm_name), "config_class", None)
        if not (isinstance(schema, type) and issubclass(schema, AlgorithmConfig)):
            raise ConfigError(f"{algorithm_name} must subclass epi_lightning.Algorithm")
    return RunConfig(task=task, algorithm=schema(name=algorithm_name))


def _tuned_layers(name: str, task: TaskConfig) -> list[_Layer]:
    path = CONF / "algorithms" / f"{name}.yaml"
    if is_plugin(name) or not path.exists():
        return []
    sections = read_table(path).entries
    parent = sections.get("extends")
    inherited = _tuned_layers(parent.text, task) if isinstance(parent, Word) else []
    keys = dict.fromkeys(("all", task.family, task.name))
    return inherited + [_layer(sections[key], path.parent) for key in keys if key in sections]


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


def _resolve(base: _Layer, overrides: Overrides) -> RunConfig:
    later = _override_layers(overrides)
    task = _resolve_name([base, *later], "task", TASKS)
    if task is None:
        for name, node in base.entries.items():
            if name not in field_types(RunConfig):
                raise unknown_key(node, name, "", all_keys(RunConfig, ""))
        raise ConfigError(f"the config sets no task.name. {suggest('', TASKS)}")
    own = _resolve_name([base], "algorithm", ALGORITHMS) or "epi"
    algorithm = _resolve_name(later, "algorithm", ALGORITHMS) or own
    if algorithm != own:
        kept = {k: v for k, v in base.entries.items() if k not in _TIED_TO_THE_ALGORITHM}
        base = replace(base, entries=kept)
    defaults = _defaults(task, algorithm)
    layers = [*_tuned_layers(algorithm, defaults.task), base, *later]
    config = _merge(defaults, [_typed(layer, defaults) for layer in layers])
    check_run(config)
    return config


def load_config(config: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> RunConfig:
    """From a file, the name of a shipped config, or a mapping such as a checkpoint's."""
    if isinstance(config, Mapping):
        return _resolve(_layer(from_python(dict(config), "config"), Path.cwd()), overrides)
    path = find_file(config, shipped_configs(), "config")
    return _resolve(_layer(read_table(path), path.parent), overrides)


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def to_yaml(config: RunConfig) -> str:
    return OmegaConf.to_yaml(asdict(config))
