"""The user's files behind a run: what they held, and where they are now. Nothing here runs one."""

import ast
import hashlib
import os
import re
import struct
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from epi_lightning.config._conf_folder import CONF
from epi_lightning.formats._places import WHEEL_CONF, moved_with, shipped_part, was_shipped

Source = dict[str, Any]  # its "file", and "digests" by path from that file's folder

_NAME = re.compile(r"(.+):(\w+)", re.DOTALL)
_DATA = "xml|urdf|fmu|csv|tsv|xlsx|json|toml|ya?ml|np[yz]|mat|pth?|onnx|txt|dat|ini|pkl|h5"
_DATA_FILE = re.compile(rf"""["']([^"'<>\n]{{1,255}}\.(?:{_DATA}))["']""")
_FOLDER = re.compile(r"""["']([\w-]{1,64})/?["']""")
_ITSELF = ""
NAMING_CODE = (
    *("task.name", "task.env", "task.system", "task.constraint.function", "task.guard"),
    "algorithm.name",
)


def _digest(path: Path) -> str | None:
    try:
        if not path.is_file():  # a device or a pipe may never end
            return None
        return hashlib.sha256(b"\n".join(path.read_bytes().splitlines())).hexdigest()
    except OSError:
        return None


_read: dict[Path, dict[Path, str | None]] = {}  # by the file of the class that last did


def note_data(kind: type, files: list[Path]) -> None:
    """The tables that a class has just read, however it named them, count among its sources."""
    if file := _file_of(f"{kind.__module__}:"):
        _read[file] = {it: _digest(it) for it in files}


def _mentioned(path: Path) -> Iterator[Path]:
    """The modules that a file may import from beside it, and the models and data that it names."""
    if path.suffix not in (".py", ".xml", ".urdf"):
        return
    text = path.read_bytes()
    words, folders = text.decode(errors="replace"), [path.parent]
    names = dict.fromkeys(_FOLDER.findall(words))
    for _ in range(2):  # a path may be joined from parts, as in here / "data" / "table.csv"
        folders += [it / name for it in folders for name in names if (it / name).is_dir()]
    yield from (it / name for it in folders for name in _DATA_FILE.findall(words))
    for node in ast.walk(ast.parse(text)) if path.suffix == ".py" else ():
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            home = (getattr(node, "module", None) or "").split(".")
            for parts in (home, *([*home, *alias.name.split(".")] for alias in node.names)):
                for stem in (it.joinpath(*parts) for it in folders):  # which sys.path may hold
                    yield from (Path(f"{stem}.py"), stem / "__init__.py")


def _file_of(name: str) -> Path | None:
    source = name.rpartition(":")[0]
    if source.endswith(".py"):
        return Path(source)
    file = getattr(sys.modules.get(source), "__file__", None)
    return Path(file).resolve() if file else None


def _given_files(settings: Mapping[str, Any], key: str, folder: Path) -> list[Path]:
    """The models and data that `task.arguments` name."""
    given = [it for name, it in settings.items() if name.startswith("task.arguments")]
    names = _DATA_FILE.findall(str(given)) if key.startswith("task.") else []
    paths = {(home / name).resolve() for name in names for home in (folder, Path.cwd())}
    return sorted(filter(os.path.isfile, paths))


def record_sources(settings: Mapping[str, Any]) -> dict[str, Source]:
    """By dotted key, for each of the flat `settings` that names code which has been imported."""
    sources = {}
    for key in NAMING_CODE:
        file = _file_of(settings.get(key) or "")
        if file and file.is_file():
            found = [file, *_given_files(settings, key, file.parent)]
            for path in found:
                try:
                    named = {other.resolve() for other in _mentioned(path) if other.is_file()}
                except (OSError, SyntaxError, ValueError):
                    continue
                if path == file and settings[key].startswith("__main__:"):
                    named = {it for it in named if it.suffix == ".py"}  # a script names its outputs
                found += sorted(named.difference(found))
            held = {path: _digest(path) for path in found[1:]}
            for path in found:
                held |= _read.get(path.resolve(), {})
            digests = {os.path.relpath(path, file.parent): it for path, it in held.items()}
            sources[key] = {"file": str(file), "digests": {_ITSELF: _digest(file), **digests}}
    return sources


def changed_files(source: Source, name: str) -> list[Path]:
    """Those behind `name` that no longer hold what `source` recorded."""
    if (file := _file_of(name)) is None:
        return []
    paths = {part: file.parent / part if part else file for part in source["digests"]}
    return [p for part, p in paths.items() if _digest(p) not in (None, source["digests"][part])]


def edited_files(sources: Mapping[str, Source]) -> list[Path]:
    """Of those that a checkpoint recorded, at the places that they had."""
    return [path for it in sources.values() for path in changed_files(it, f"{it['file']}:")]


_imported: dict[str, tuple[object, dict[str, Source]]] = {}


def edited_since_import(module: ModuleType) -> list[Path]:
    """The first call for a module notes its files, and so does the first after a reload."""
    name, spec = module.__name__, module.__spec__
    key = f"{name} {getattr(module, '__file__', None)}"  # a shell may run one script after another
    if key not in _imported or _imported[key][0] is not spec:
        _imported[key] = spec, record_sources({"task.name": f"{name}:"})
    return edited_files(_imported[key][1])


def stale_imports(name: str) -> list[Path]:
    """The files behind `name` that were edited after the user's own program had imported them.

    Only their cached bytecode tells, which holds the time and the size of its source.
    """
    source = record_sources({"task.guard": name}).get("task.guard", {"file": "", "digests": {}})
    file, stale = Path(source["file"]), []
    for path in (file.parent / it if it else file for it in source["digests"]):
        for module in (
            sys.modules.get(path.stem),
            sys.modules.get(f"{path.parent.name}.{path.stem}"),
        ):
            with suppress(AttributeError, OSError, TypeError, struct.error):
                if path.samefile(getattr(module, "__file__", None) or os.devnull):
                    cached = Path(getattr(module, "__cached__", "")).read_bytes()
                    flags, *then = struct.unpack_from("<4xIII", cached)
                    now = [int(path.stat().st_mtime) % 2**32, path.stat().st_size]
                    stale += [path] * (then != now and not (flags or sys.dont_write_bytecode))
    return stale


def _is_importable(module: str) -> bool:
    top = module.partition(".")[0]  # finding a submodule would run its package
    return top in sys.modules or Path(f"{top}.py").exists() or find_spec(top) is not None


def relocated(name: str, source: Source | None, saved_at: Path, found_at: Path) -> str:
    """`file.py:Class` where its file is now, given how its checkpoint has moved."""
    if not (match := _NAME.fullmatch(name)):
        return name
    if match[1].endswith(".py"):
        file = Path(match[1])
    elif source and match[1].isidentifier() and not _is_importable(match[1]):
        file = Path(source["file"])
    else:
        return name
    moved, shipped = moved_with(file, saved_at, found_at), shipped_twins(str(file))
    # Elsewhere, only the very file that was trained on will do.
    nearby = [folder / file.name for folder in (Path.cwd(), *found_at.parents)]
    digest = source["digests"][_ITSELF] if source else None
    same = [path for path in (moved, file, *shipped, *nearby) if digest and _digest(path) == digest]
    # A file may be edited where it lies, but a shipped one never stands in for the user's own.
    ours = shipped if was_shipped(str(file), digest) else []
    place = next((path for path in (*same, file, moved, *ours) if path.is_file()), None)
    return f"{place}:{match[2]}" if place else name


def shipped_twins(file: str) -> list[Path]:
    """This install's copy, if there is one, of what another install may have shipped."""
    part = shipped_part(file)
    return [(CONF / part).resolve()] if part and (CONF / part).is_file() else []


def portable(name: str) -> str:
    """`file.py:Class`, without this install's path if the file is as it was shipped."""
    file, _, class_name = name.rpartition(":")
    if [Path(file)] == shipped_twins(file) and was_shipped(file, _digest(Path(file))):
        return f"{WHEEL_CONF}/{shipped_part(file)}:{class_name}"
    return name
