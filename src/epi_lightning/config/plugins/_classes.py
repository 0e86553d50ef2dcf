"""Classes that a config names as `module:Class` or `path/to/file.py:Class`."""

import importlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.plugins._siblings import run_file
from epi_lightning.config.plugins._sources import edited_since_import, shipped_twins
from epi_lightning.formats._places import was_shipped

_NEW_PLACE = "If it has moved, set its key (task.name or algorithm.name) to new/place.py:Class"

# Classes that were given as objects and that no import reaches, such as one inside a function.
_given: dict[str, type] = {}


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


def require_importable_elsewhere(name: str, key: str, purpose: str) -> None:
    if name.startswith("__main__:"):
        raise ConfigError(
            f"{purpose} starts other processes, which cannot see a class of this script or "
            f"notebook. Put it in a file, and set {key}=that_file.py:{name.partition(':')[2]}"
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
