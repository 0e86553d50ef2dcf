"""Classes that a config names as `module:Class` or `path/to/file.py:Class`."""

import copy
import hashlib
import importlib
import pickle
import re
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.plugins._siblings import run_file
from epi_lightning.config.plugins._sources import edited_since_import, shipped_twins
from epi_lightning.formats._places import was_shipped

_NEW_PLACE = "If it has moved, set its key (task.name or algorithm.name) to new/place.py:Class"

# Classes that were given as objects and that no import reaches, such as one inside a function.
_given: dict[str, type] = {}
_objects: dict[str, tuple[Any, Any]] = {}  # controllers, each with the copy that is run
_OF_AN_OBJECT = re.compile(r"_at_[0-9a-f]{12}$")


def is_plugin(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def name_of(kind: type) -> str:
    """The name under which `import_class` finds a class."""
    module = sys.modules.get(kind.__module__)
    if getattr(module, kind.__name__, None) is not kind:
        _given[f"__main__:{kind.__name__}"] = kind
        return f"__main__:{kind.__name__}"
    _given.pop(f"{kind.__module__}:{kind.__name__}", None)
    return f"{kind.__module__}:{kind.__name__}"


def name_of_object(thing: Any) -> str:
    """The name under which `import_object` finds it. Other gains give another name."""
    try:
        own = copy.deepcopy(thing)  # so that our calls leave the user's as it is
    except Exception:  # such as a solver
        own = thing
    _objects[name := _name_now(thing, own is not thing)] = thing, own
    return name


def _name_now(thing: Any, is_copied: bool) -> str:
    held = getattr(thing, "__dict__", {})
    numbers = [it for it in held.items() if isinstance(it[1], (int, float))]
    state = repr((id(thing), numbers)).encode()
    if is_copied:
        with suppress(Exception):  # such as a lambda
            state = pickle.dumps(_plain(held))
    kind = type(thing)
    return f"{kind.__module__}:{kind.__name__}_at_{hashlib.sha256(state).hexdigest()[:12]}"


def _plain(value: Any) -> Any:
    """A tensor's pickle holds its address."""
    if isinstance(value, dict):
        return [(key, _plain(it)) for key, it in value.items()]
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return _plain(vars(value)) if hasattr(value, "state_dict") else value


def controller_name(given: Any) -> str | None:
    """Of an object, a class or `file.py:Class`. None for anything else, such as a checkpoint."""
    if isinstance(given, type):
        return name_of(given)
    if callable(getattr(given, "step", None)):
        return name_of_object(given)
    name = str(given)
    if not re.fullmatch(r"(.+\.py|[\w.]+):\w+|.+\.py", name) or Path(name).is_dir():
        return None
    return anchored(name, Path.cwd())


def short_name(name: str) -> str:
    return _OF_AN_OBJECT.sub("", name.rpartition(":")[2])


def import_object(name: str) -> Any:
    """One that was given, or else a new one of the class that is named."""
    if name in _objects:
        given, own = _objects[name]
        if _name_now(given, own is not given) != name:
            raise ConfigError(
                f"this {short_name(name)} has changed since it was given. Undo that, or give it "
                "again, as the override task.guard. Keep its state in its memory, not in itself."
            )
        return own
    if _OF_AN_OBJECT.search(name):
        raise ConfigError(
            f"this {short_name(name)} was an object of another Python process. Give it again, as "
            "the override task.guard, or name a class that makes it: task.guard=file.py:Class"
        )
    kind = import_class(anchored(name, Path.cwd()))
    try:
        return kind()
    except Exception as error:
        raise ConfigError(
            f"cannot make {kind.__name__}() with no arguments: {describe(error)}. Give them "
            "defaults, or pass the object from Python."
        ) from error


def require_importable_elsewhere(name: str, key: str, purpose: str) -> None:
    if name.startswith("__main__:") or name in _objects:
        raise ConfigError(
            f"{purpose} starts other processes, which cannot see a class of this script or "
            f"notebook. Put it in a file, and set {key}=that_file.py:{short_name(name)}"
        )


def anchored(name: str, folder: Path) -> str:
    """With a file's path made absolute, so that a checkpoint opens from any folder."""
    source, _, class_name = name.rpartition(":")
    if not source or not class_name.isidentifier():
        raise ConfigError(f"'{name}' must end with the class, as in my_system.py:MySystem")
    if source.endswith(".py"):
        return f"{locate(source, folder)}:{class_name}"
    return name


def locate(path: str, folder: Path) -> Path:
    """A path in a config: beside it, in the working directory, or among the shipped files."""
    written = Path(path).expanduser()
    places = folder / written, written, *(shipped_twins(path) if was_shipped(path, None) else ())
    return next(filter(Path.exists, places), places[0]).resolve()


def describe(error: BaseException) -> str:
    """An error in the user's code, with the last of their lines that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[2])
    theirs = [
        frame
        for frame in frames
        if not frame.filename.startswith((ours, "<", sys.base_prefix, sys.prefix))
    ]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        ours = (f". If it was the shipped one, that is {it}" for it in shipped_twins(str(path)))
        raise ConfigError(f"there is no file {path}. {_NEW_PLACE}{''.join(ours)}")
    module = run_file(path.resolve())
    return run_file(path.resolve(), anew=True) if edited_since_import(module) else module


def import_source(source: str) -> ModuleType:
    """`a.module` or `a/file.py`."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        is_file = source.endswith(".py")
        module = _import_file(Path(source)) if is_file else importlib.import_module(source)
        edited_since_import(module)
        return module
    except ConfigError:
        raise
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == source.partition(".")[0]
        hint = f". {_NEW_PLACE}" if absent else ""
        library = Path(getattr(error, "path", None) or "absent")
        if library.suffix in (".so", ".pyd") and (file := library.with_suffix(".py")).is_file():
            hint = f". {library} hides {file.name}: rename it, or name the file, as {file}:Class"
        raise ConfigError(f"cannot import {source}: {describe(error)}{hint}") from error


def import_class(name: str) -> type:
    if name in _given:
        return _given[name]
    source, _, class_name = name.rpartition(":")
    module = import_source(source)
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if class_name in classes:
        return classes[class_name]
    if source == "__main__":
        raise ConfigError(
            f"{class_name} is a class of a script or a notebook, and this process has not defined "
            f"it. Put it in a file, and set task.name (or algorithm.name) to file.py:{class_name}"
        )
    raise ConfigError(f"{source} has no class '{class_name}'. {suggest(class_name, classes)}")
