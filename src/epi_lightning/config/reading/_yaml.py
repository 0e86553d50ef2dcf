"""YAML as a tree of unconverted words that remember where they were written.

The schema, not YAML's guess, then decides what `no`, `1e3` or `010` means.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import name_of
from epi_lightning.config.reading._text import read_text

MAX_DEPTH = 16
MAX_VALUES = 100_000  # after aliases are expanded

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_NULLS = {"", "~", "null", "none"}
_PLAIN = re.compile(r"[A-Za-z_/][\w/.-]*", re.ASCII)
_NOT_TEXT = _NULLS | {"true", "false", "yes", "no", "on", "off", "nan"}


@dataclass
class Word:
    text: str
    where: str
    quoted: bool = False

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.text.lower() in _NULLS


@dataclass
class Items:
    items: list["Node"]
    where: str


@dataclass
class Table:
    entries: dict[str, "Node"]
    where: str


Node: TypeAlias = Word | Items | Table


class _Builder:
    """Builds from parser events, so that limits apply before any recursion or expansion."""

    def __init__(self, text: str, source: str, numbered: bool) -> None:
        self._events = yaml.parse(text, _Loader)
        self._source, self._numbered = source, numbered
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._values = self._deepest = 0

    def where(self, line: int) -> str:
        return f"{self._source}, line {line + 1}" if self._numbered else self._source

    def document(self) -> Node | None:
        roots = [
            self._node(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent)
        ]
        roots = [root for root in roots if not isinstance(root, Word) or root.text or root.quoted]
        if len(roots) > 1:
            raise ConfigError(f"{roots[1].where}: a second YAML document begins; keep one")
        return roots[0] if roots else None

    def _count(self, values: int, depth: int, where: str) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if self._values > MAX_VALUES:
            raise ConfigError(f"{where}: past the limit of {MAX_VALUES:,} values, aliases expanded")
        if depth > MAX_DEPTH:
            raise ConfigError(f"{where}: {_TOO_DEEP}")

    def _node(self, event: Any, depth: int) -> Node:
        where, before = self.where(event.start_mark.line), self._values
        node: Node
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise ConfigError(f"{where}: alias *{event.anchor} has no finished anchor above it")
            node, size, height = self._anchors[event.anchor]
            self._count(size, depth + height, where)
            return node
        deepest_outside, self._deepest = self._deepest, 0
        self._count(1, depth, where)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:[a-z]+", event.tag):
            raise ConfigError(f"{where}: the YAML tag {event.tag} is not supported")
        if isinstance(event, yaml.ScalarEvent):
            node = Word(
                event.value if event.style else event.value.strip(), where, bool(event.style)
            )
        else:
            children: list[tuple[Node, Any]] = []
            while not isinstance(child := next(self._events), yaml.CollectionEndEvent):
                children.append((self._node(child, depth + 1), child))
            listed = isinstance(event, yaml.SequenceStartEvent)
            node = _items(children, where) if listed else _table([c[0] for c in children], where)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before, self._deepest - depth
        self._deepest = max(self._deepest, deepest_outside)
        return node


def _items(children: list[tuple[Node, Any]], where: str) -> Items:
    """Refuses [0,5, 0,25]: commas with and without a space, the latter between whole numbers."""
    pairs = [
        (f"{before.value},{event.value}", event.start_mark.index - before.end_mark.index == 1)
        for (_, before), (_, event) in pairwise(children)
        if hasattr(before, "value") and hasattr(event, "value")
    ]
    tight = [text for text, touching in pairs if touching]
    if len(tight) < len(pairs) and tight and all(re.fullmatch(r"-?\d+,\d+", t) for t in tight):
        raise ConfigError(
            f"{where}: '{tight[0]}' looks like a decimal comma. "
            "Write a point, or a space after each comma of the list."
        )
    return Items([node for node, _ in children], where)


def _table(children: list[Node], where: str) -> Table:
    entries: dict[str, Node] = {}
    inherited: dict[str, Node] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        if not isinstance(key, Word):
            raise ConfigError(f"{key.where}: a key must be a plain name")
        if key.text == "<<" and not key.quoted:
            for parent in reversed(value.items if isinstance(value, Items) else [value]):
                if not isinstance(parent, Table):
                    raise ConfigError(f"{key.where}: '<<' merges mappings only")
                inherited |= parent.entries
        elif key.text in entries:
            raise ConfigError(f"{key.where}: duplicate key '{key.text}'")
        else:
            entries[key.text] = replace(value, where=key.where)
    return Table(inherited | entries, where)


def parse(text: str, source: str, numbered: bool = True) -> Node | None:
    builder = _Builder(text, source, numbered)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        lines = text.split("\n")
        written = lines[min(line, len(lines) - 1)]
        problem = error.problem
        if "\t" in written:
            problem = "a tab is not allowed here; indent with spaces"
        elif written.startswith("```"):
            problem = "remove the ``` lines, which are Markdown and not YAML"
        elif "nesting depth" in str(problem):  # PyYAML's scanner reads ahead, and has its own
            problem = _TOO_DEEP
        elif error.context_mark and error.context_mark.line != line:
            problem = f"{problem}, {error.context} from line {error.context_mark.line + 1}"
        raise ConfigError(f"{builder.where(line)}: {problem}") from None
    except yaml.YAMLError as error:
        raise ConfigError(f"{source} is not YAML text: {str(error).splitlines()[0]}") from None


def read_table(path: Path) -> Table:
    # Text pasted from a page or a word processor is indented with no-break spaces.
    text = re.sub(r"(?m)(^|:|-)([ \xa0]+)", lambda m: m[1] + " " * len(m[2]), read_text(path))
    root = parse(text, str(path))
    if root is None or (isinstance(root, Table) and not root.entries):
        raise ConfigError(f"{path} is empty: it holds no settings")
    if not isinstance(root, Table):
        raise ConfigError(
            f"{root.where}: expected 'key: value' lines, with a space after the colon"
        )
    return root


def _is_plain(text: str) -> bool:
    """Whether it is read back as this text without quotes."""
    return bool(_PLAIN.fullmatch(text)) and text.lower() not in _NOT_TEXT


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if _is_plain(text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def dump(value: Any) -> str:
    """Plain data as YAML that `parse` and the schema read back unchanged."""
    options: dict[str, Any] = {"sort_keys": False, "width": 2**30}
    text: str = yaml.dump(value, Dumper=_Dumper, allow_unicode=True, **options)
    # Invisible characters are escaped, as reading tidies some of them away.
    visible = text.replace("\n", "").isprintable()
    return text if visible else yaml.dump(value, Dumper=_Dumper, **options)


def _quoted(text: str) -> str:
    return yaml.dump(text, default_style='"', allow_unicode=True, width=2**30).rstrip("\n")


def written(node: Node) -> str:
    """As the value of a key=value override."""
    if isinstance(node, Items):
        return f"[{', '.join(map(written, node.items))}]"
    if isinstance(node, Table):
        pairs = (
            f"{key if _is_plain(key) else _quoted(key)}: {written(item)}"
            for key, item in node.entries.items()
        )
        return f"{{{', '.join(pairs)}}}"
    return _quoted(node.text) if node.quoted else node.text


def from_python(value: Any, where: str) -> Node:
    """The tree of a stored config, or of overrides given as Python values."""
    if isinstance(value, type):
        value = name_of(value)
    elif hasattr(value, "tolist"):  # NumPy's and torch's
        value = value.tolist()
    if isinstance(value, Mapping):
        return Table({str(key): from_python(item, where) for key, item in value.items()}, where)
    if isinstance(value, (list, tuple)):
        return Items([from_python(item, where) for item in value], where)
    if isinstance(value, float) and math.isinf(value):
        return Word(str(value).replace("inf", ".inf"), where)
    return Word(str(value), where, quoted=isinstance(value, (str, Path)))
