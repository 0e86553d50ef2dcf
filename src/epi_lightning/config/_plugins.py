"""Classes that a config names as `module:Class` or `path/to/file.py:Class`."""

import hashlib
import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from epi_lightning._errors import ConfigError, suggest


def is_plugin(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def anchored(name: str, folder: Path) -> str:
    """With a file's path made absolute, so that a checkpoint opens from any folder."""
    source, _, class_name = name.rpartition(":")
    if not source or not class_name.isidentifier():
        raise ConfigError(f"'{name}' must end with the class, as in my_system.py:MySystem")
    if source.endswith(".py"):
        return f"{locate(source, folder)}:{class_name}"
    return name


def locate(path: str, folder: Path) -> Path:
    """A path written in a config: beside that config, or else in the working directory."""
    written = Path(path).expanduser()
    return (
        written if written.exists() and not (folder / written).exists() else folder / written
    ).resolve()


def describe(error: BaseException) -> str:
    """An error in the user's code, with the last of their lines that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = str(Path(__file__).parents[1])
    theirs = [
        frame
        for frame in frames
        if not frame.filename.startswith((ours, "<", sys.base_prefix, sys.prefix))
    ]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ConfigError(f"there is no file {path}")
    name = "_epi_plugin_" + hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def import_class(name: str) -> type:
    source, _, class_name = name.rpartition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        is_file = source.endswith(".py")
        module = _import_file(Path(source)) if is_file else importlib.import_module(source)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"cannot import {source}: {describe(error)}") from error
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if class_name not in classes:
        raise ConfigError(f"{source} has no class '{class_name}'. {suggest(class_name, classes)}")
    return classes[class_name]
