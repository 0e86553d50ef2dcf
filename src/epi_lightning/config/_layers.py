"""The layers of a run's settings, as data. Nothing here opens or imports what they name."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass
from functools import reduce
from numbers import Integral, Real
from pathlib import Path
from types import UnionType
from typing import Any, TypeAlias, get_args, get_origin

from epi_lightning._errors import ConfigError
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config.reading._convert import (
    all_keys,
    convert,
    convert_section,
    field_types,
    named_entries,
    unknown_key,
)
from epi_lightning.config.reading._yaml import Node, Table, Word, from_python, parse
from epi_lightning.config.schema._run import (
    CONFIG_VERSION,
    TRAINER_ALTERNATIVES,
    TRAINER_KEYS,
    RunConfig,
)
from epi_lightning.formats._configs import removed_keys

Overrides: TypeAlias = Sequence[str] | Mapping[str, Any]

_NUMBERS: dict[Any, Any] = {int: Integral, float: Real}


@dataclass
class Layer:
    entries: dict[str, Node]
    folder: Path  # relative paths start here

    @property
    def version(self) -> int:
        node = self.entries.get("version")
        return convert(node, int, "version") if node else CONFIG_VERSION

    @property
    def is_shipped(self) -> bool:
        return self.folder.resolve().is_relative_to(CONF.resolve())

    def name_of(self, section: str) -> Word | None:
        if section not in self.entries:
            return None
        name = named_entries(self.entries[section], f"{section}.").get("name")
        if name is not None and not isinstance(name, Word):
            raise ConfigError(f"{name.where}: {section}.name must be a single name")
        return name


def layer_of(root: Node, folder: Path) -> Layer:
    entries = named_entries(root, "")
    for section in ("task", "algorithm"):
        short = entries.get(section)
        if isinstance(short, Word) and not short.is_null:
            entries[section] = Table({"name": short}, short.where)
    if (layer := Layer(entries, folder)).version > CONFIG_VERSION:
        raise ConfigError(
            f"{entries['version'].where}: this config's version is newer than "
            f"{CONFIG_VERSION}, the last that this release reads. Upgrade epi-lightning."
        )
    return layer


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


def override_layers(overrides: Overrides) -> list[Layer]:
    layers = []
    for key, node in override_pairs(overrides):
        for part in reversed(key.split(".")):
            node = Table({part: node}, node.where)
        layers.append(layer_of(node, Path.cwd()))
    return layers


def _trainer_values(node: Node, removed: Collection[str]) -> dict[str, Any]:
    values = {}
    for name, item in named_entries(node, "trainer.").items():
        if name in TRAINER_KEYS:
            values[name] = convert(item, TRAINER_KEYS[name], f"trainer.{name}")
        elif name in TRAINER_ALTERNATIVES:
            raise ConfigError(
                f"{item.where}: trainer.{name} has no effect. Set {TRAINER_ALTERNATIVES[name]}."
            )
        elif name not in removed:
            raise unknown_key(item, name, "trainer.", [f"trainer.{key}" for key in TRAINER_KEYS])
    return values


def _without_removed(algorithm: Table, removed: Collection[str]) -> Table:
    entries = {name: it for name, it in algorithm.entries.items() if name not in removed}
    if search := entries.get("search_share"):
        raise ConfigError(
            f"{search.where}: algorithm.search_share has no effect, since `risk` decides how many "
            "episodes are screened. Leave it out."
        )
    return Table(entries, algorithm.where)


def typed(layer: Layer, defaults: RunConfig) -> dict[str, Any]:
    sections = {"task": type(defaults.task), "algorithm": type(defaults.algorithm)}
    values: dict[str, Any] = {}
    for name, node in layer.entries.items():
        removed = removed_keys(name, layer.version, layer.entries)
        if name == "algorithm" and isinstance(node, Table):
            node = _without_removed(node, removed)
        if name in sections:
            values[name] = convert_section(node, sections[name], f"{name}.")
            values[name].pop("name", None)
        elif name == "trainer":
            values[name] = _trainer_values(node, removed)
        elif name in field_types(RunConfig):
            values |= convert_section(Table({name: node}, node.where), RunConfig, "")
        else:
            keys = all_keys(RunConfig, "") + [f"trainer.{key}" for key in TRAINER_KEYS]
            keys += [key for part, kind in sections.items() for key in all_keys(kind, f"{part}.")]
            raise unknown_key(node, name, "", keys)
    return values


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _overlaid(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _overlaid(under.get(key), it) for key, it in over.items()}
    return copy.deepcopy(over)


def _built(kind: Any, value: Any, default: Any = None) -> Any:
    """`value` as a `kind`. A section keeps the class of its `default`, which may be a subclass."""
    for option in get_args(kind) if isinstance(kind, UnionType) else [kind]:
        if isinstance(value, dict) and isinstance(option, type) and is_dataclass(option):
            schema = option if default is None else type(default)
            kinds = field_types(schema)
            return schema(
                **{
                    key: _built(kinds[key], it, getattr(default, key, None))
                    for key, it in value.items()
                }
            )
        if isinstance(value, list) and get_origin(option) is list:
            return [_built(get_args(option)[0], it) for it in value]
        if isinstance(value, _NUMBERS.get(option, ())) and not isinstance(value, bool):
            return option(value)
    return value


def merge(
    defaults: RunConfig,
    layers: list[dict[str, Any]],
    resolve: Callable[[Any], dict[str, Any] | None] = lambda written: None,
) -> RunConfig:
    """Of `typed` layers. `resolve` may give values to take the place of the merged ones."""
    merged = reduce(_overlaid, layers, asdict(defaults))
    if values := resolve(merged):
        merged = _overlaid(asdict(defaults), values)
    return _built(RunConfig, merged, defaults)
