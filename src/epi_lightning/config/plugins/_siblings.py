"""Runs a user's file so that what it imports from its own folder is its own.

Each folder becomes a private package, so two systems may each have a `prices.py`.
"""

import builtins
import hashlib
import importlib
import itertools
import site
import sys
from functools import partial
from importlib import machinery
from importlib.machinery import FileFinder, ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from epi_lightning._errors import ConfigError

_numbers = itertools.count()


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, package: "_Package") -> None:
        super().__init__(name, path)
        self._package = package

    def get_code(self, fullname: str) -> CodeType:
        # Not from cached bytecode, which misses an edit of the same size within a second.
        source = self._package.sources[Path(self.path)] = self.get_data(self.path)
        return self.source_to_code(source, self.path)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._package.import_name}
        super().exec_module(module)


class _Package:
    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, f"_epi_plugin_{next(_numbers)}"
        self.sources: dict[Path, bytes] = {}
        self._is_sibling: dict[str, bool] = {}
        sys.modules[self.name] = ModuleType(self.name)
        sys.modules[self.name].__path__ = [str(folder)]
        sys.meta_path.insert(0, self)

    def is_current(self) -> bool:
        return all(path.is_file() and path.read_bytes() == b for path, b in self.sources.items())

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{self.name}."):
            return None
        # Source first: an export may have been compiled to plant.so beside plant.py.
        source: Any = partial(_Loader, package=self), machinery.SOURCE_SUFFIXES
        compiled = machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES
        return FileFinder(next(iter(path)), source, compiled).find_spec(name)

    def _holds(self, name: str) -> bool:
        file, folder = self.folder / f"{name}.py", self.folder / name
        reserved = name in sys.stdlib_module_names or name == __name__.partition(".")[0]
        if reserved or not (file.is_file() or any(folder.glob("*.py"))):
            return False
        if PathFinder.find_spec(name, [*site.getsitepackages(), site.getusersitepackages()]):
            if file.is_file() and file not in self.sources:  # a file does not mean itself
                raise ConfigError(
                    f"'import {name}' could mean {file} or the installed library: rename the file"
                )
            return False
        # If the program has itself imported this very file, the two share it.
        imported = getattr(sys.modules.get(name), "__file__", None)
        return not imported or Path(imported).resolve() not in (file, folder / "__init__.py")

    def import_name(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if not level and top not in self._is_sibling:
            self._is_sibling[top] = self._holds(top)
        if level or not self._is_sibling[top]:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.name}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.name}.{top}"]

    def run(self, path: Path) -> ModuleType:
        if path.stem.isidentifier() and not path.with_suffix("").is_dir():
            return importlib.import_module(f"{self.name}.{path.stem}")
        name = f"{self.name}._{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
        if name not in sys.modules:
            loader = _Loader(name, str(path), self)
            spec = spec_from_loader(name, loader)
            assert spec is not None
            sys.modules[name] = module_from_spec(spec)
            try:
                loader.exec_module(sys.modules[name])
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


_packages: dict[Path, _Package] = {}


def run_file(path: Path, anew: bool = False) -> ModuleType:
    """The file's module. It is run again once it, or a sibling that it imported, has changed."""
    folder = path.parent
    if anew or folder not in _packages or not _packages[folder].is_current():
        _packages[folder] = _Package(folder)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # for imports by a computed name
    return _packages[folder].run(path)
