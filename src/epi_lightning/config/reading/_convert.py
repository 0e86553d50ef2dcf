"""Written words to the types that the schema asks for."""

import math
import re
import types
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.reading._yaml import Items, Node, Table, Word

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?(\d+(_\d+)*)?|\.\d+)([eE][-+]?\d{1,4})?")
_BOOLEANS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(
    ("false", "no", "off"), False
)


def canonical(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def is_reference(node: Node) -> bool:
    return isinstance(node, Word) and "${" in node.text


def _refuse(node: Node, key: str, problem: str) -> ConfigError:
    return ConfigError(f"{node.where}: {key} {problem}")


def to_number(word: Word, key: str, whole: bool = False) -> float:
    text = word.text.strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        if re.fullmatch(r"[-+]?[\d.]*(,[\d.]+)+([eE][-+]?\d+)?", text):
            problem = "has a comma; write a decimal point, and group digits with _"
            raise _refuse(word, key, f"= {text} {problem}")
        raise _refuse(word, key, f"must be a finite number, not '{text}'")
    exact = Decimal(text.replace("_", ""))
    if not math.isfinite(exact):
        raise _refuse(word, key, f"must be a finite number, not '{text[:40]}'")
    if whole and exact != exact.to_integral_value():
        raise _refuse(word, key, f"must be a whole number, not {text}")
    return int(exact) if whole else float(exact)


def _untyped(node: Node, key: str) -> Any:
    if isinstance(node, Table):
        return {name: _untyped(item, f"{key}.{name}") for name, item in node.entries.items()}
    if isinstance(node, Items):
        return [_untyped(item, key) for item in node.items]
    if node.quoted or node.is_null:
        return node.text if node.quoted else None
    if re.fullmatch(rf"{_NUMBER.pattern}|[-+]?\d+,\d+|\.?(?i:nan)|[-+]?\.(?i:inf)", node.text):
        return to_number(node, key, whole=not set(node.text) & set(".eE"))
    return _BOOLEANS.get(node.text.lower(), node.text)


def convert(node: Node, kind: Any, key: str) -> Any:
    """Plain Python data of type `kind`; a dataclass gives a dict of the keys that were written."""
    if is_reference(node):
        assert isinstance(node, Word)
        return node.text
    if kind is Any:
        return _untyped(node, key)
    if isinstance(kind, types.UnionType):
        if isinstance(node, Word) and node.is_null and type(None) in get_args(kind):
            return None
        *others, last = (option for option in get_args(kind) if option is not type(None))
        for option in others:
            try:
                return convert(node, option, key)
            except ConfigError:
                continue
        return convert(node, last, key)
    if isinstance(kind, type) and is_dataclass(kind):
        return convert_section(node, kind, f"{key}.")
    if get_origin(kind) is dict:
        return _untyped(as_table(node, key), key)
    if get_origin(kind) is list:
        if not isinstance(node, Items):
            raise _refuse(node, key, "must be a list, such as [1, 2]")
        return [convert(item, get_args(kind)[0], key) for item in node.items]
    if not isinstance(node, Word):
        raise _refuse(node, key, "must be a single value")
    if kind is bool:
        if node.text.lower() not in _BOOLEANS:
            raise _refuse(node, key, f"must be true or false, not '{node.text}'")
        return _BOOLEANS[node.text.lower()]
    return node.text if kind is str else to_number(node, key, whole=kind is int)


def as_table(node: Node, key: str) -> Table:
    if isinstance(node, Word) and node.is_null:
        return Table({}, node.where)
    if not isinstance(node, Table):
        raise _refuse(node, key, "must hold 'key: value' lines, with a space after each colon")
    return node


def named_entries(node: Node, prefix: str) -> dict[str, Node]:
    """A mapping's entries by canonical name."""
    entries: dict[str, Node] = {}
    for name, value in as_table(node, prefix.rstrip(".")).entries.items():
        if canonical(name) in entries:
            raise ConfigError(f"{value.where}: duplicate key '{prefix}{name}'")
        entries[canonical(name)] = value
    return entries


def all_keys(schema: type, prefix: str) -> list[str]:
    keys = []
    for name, kind in field_types(schema).items():
        keys.append(prefix + name)
        if isinstance(kind, type) and is_dataclass(kind):
            keys += all_keys(kind, f"{prefix}{name}.")
    return keys


def field_types(schema: type) -> dict[str, Any]:
    return _field_types(schema)  # mypy does not see that a dataclass's type can be a cache's key


@cache
def _field_types(schema: type) -> dict[str, Any]:
    hints = get_type_hints(schema)
    return {field.name: hints[field.name] for field in fields(schema)}


def unknown_key(node: Node, name: str, prefix: str, keys: list[str]) -> ConfigError:
    """Prefers a key of the same name in another section to a similar one in this section."""
    moved = [key for key in keys if key.endswith(f".{name}")]
    here = [key[len(prefix) :] for key in keys if "." not in key[len(prefix) :]]
    hint = f"Did you mean '{moved[0]}'?" if moved else suggest(name, here)
    if not moved:
        hint = hint.replace("mean '", f"mean '{prefix}")
    return ConfigError(f"{node.where}: unknown key '{prefix}{name}'. {hint}")


def convert_section(node: Node, schema: type, prefix: str) -> dict[str, Any]:
    kinds, values = field_types(schema), {}
    metadata = {field.name: field.metadata for field in fields(schema)}
    for name, item in named_entries(node, prefix).items():
        key = prefix + name
        if name not in kinds:
            raise unknown_key(item, name, prefix, all_keys(schema, prefix))
        value = convert(item, kinds[name], key)
        values[name] = value if is_reference(item) else _allowed(item, key, value, metadata[name])
    return values


def _allowed(node: Node, key: str, value: Any, metadata: Mapping[str, Any]) -> Any:
    choices, limit = metadata.get("choices"), metadata.get("limit")
    if choices and value is not None:
        if canonical(value) not in choices:
            raise _refuse(node, key, f"cannot be '{value}'. {suggest(value, choices)}")
        return canonical(value)
    for number in value if isinstance(value, list) else [value]:
        if limit and isinstance(number, (int, float)) and not limit.holds(number):
            raise _refuse(node, key, f"must be {limit.wording}, not {number}")
    return value
