"""YAML as a tree of unconverted words that remember where they were written.

The schema, not YAML's guess, then decides what `no`, `1e3` or `010` means.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count, pairwise
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import name_of, name_of_object
from epi_lightning.config.reading._text import read_text

MAX_DEPTH = 16
MAX_VALUES = 100_000  # after aliases are expanded

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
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


def _tree(root: yaml.Node, where_at: Callable[[int], str]) -> Node:
    """PyYAML's nodes, whose aliases are expanded here under the limits."""
    values = count(1)

    def build(node: yaml.Node, depth: int) -> Node:
        where = where_at(node.start_mark.line)
        if next(values) > MAX_VALUES:
            raise ConfigError(f"{where}: past the limit of {MAX_VALUES:,} values, aliases expanded")
        if depth > MAX_DEPTH:
            raise ConfigError(f"{where}: {_TOO_DEEP}")
        if not re.fullmatch(r"tag:yaml.org,2002:[a-z]+", node.tag):
            raise ConfigError(f"{where}: the YAML tag {node.tag} is not supported")
        if isinstance(node, yaml.ScalarNode):
            return Word(node.value if node.style else node.value.strip(), where, bool(node.style))
        if isinstance(node, yaml.MappingNode):
            return _table(
                [(build(k, depth + 1), build(v, depth + 1)) for k, v in node.value], where
            )
        _refuse_decimal_commas(node.value, where)
        return Items([build(item, depth + 1) for item in node.value], where)

    return build(root, 0)


def _refuse_decimal_commas(items: list[yaml.Node], where: str) -> None:
    """As in [0,5, 0,25]: commas with and without a space, the latter between whole numbers."""
    pairs = [it for it in pairwise(items) if all(isinstance(n, yaml.ScalarNode) for n in it)]
    tight = [f"{a.value},{b.value}" for a, b in pairs if b.start_mark.index == a.end_mark.index + 1]
    if 0 < len(tight) < len(pairs) and all(re.fullmatch(r"-?\d+,\d+", it) for it in tight):
        raise ConfigError(
            f"{where}: '{tight[0]}' looks like a decimal comma. "
            "Write a point, or a space after each comma of the list."
        )


def _table(pairs: list[tuple[Node, Node]], where: str) -> Table:
    entries: dict[str, Node] = {}
    inherited: dict[str, Node] = {}
    for key, value in pairs:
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
    def where(line: int) -> str:
        return f"{source}, line {line + 1}" if numbered else source

    try:
        documents: Any = yaml.compose_all(text, _Loader)
        roots = [it for it in documents if it.value != "" or it.style]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        lines = text.split("\n")
        written = lines[min(line, len(lines) - 1)]
        problem = error.problem
        if "\t" in written:
            problem = "a tab is not allowed here; indent with spaces"
        elif written.startswith("```"):
            problem = "remove the ``` lines, which are Markdown and not YAML"
        elif "nesting depth" in str(problem):  # PyYAML has a limit of its own
            problem = _TOO_DEEP
        elif error.context_mark and error.context_mark.line != line:
            problem = f"{problem}, {error.context} from line {error.context_mark.line + 1}"
        raise ConfigError(f"{where(line)}: {problem}") from None
    except yaml.YAMLError as error:
        raise ConfigError(f"{source} is not YAML text: {str(error).splitlines()[0]}") from None
    if len(roots) > 1:
        second = where(roots[1].start_mark.line)
        raise ConfigError(f"{second}: a second YAML document begins; keep one")
    return _tree(roots[0], where) if roots else None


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
    elif callable(getattr(value, "step", None)):  # a controller
        value = name_of_object(value)
    elif hasattr(value, "tolist"):  # NumPy's and torch's
        value = value.tolist()
    if isinstance(value, Mapping):
        return Table({str(key): from_python(item, where) for key, item in value.items()}, where)
    if isinstance(value, (list, tuple)):
        return Items([from_python(item, where) for item in value], where)
    if isinstance(value, float) and math.isinf(value):
        return Word(str(value).replace("inf", ".inf"), where)
    return Word(str(value), where, quoted=isinstance(value, (str, Path)))
