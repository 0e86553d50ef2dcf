"""Imports run one way. The source is read, not run, so late imports count too."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

import epi_lightning

# A folder may import those of the later rows, and the private modules beside the folders.
ORDER = [
    {"__main__"},
    {"cli"},
    {"experiments"},
    {"rendering", "exporting", "checking", "optimum"},
    {"verification", "callbacks"},
    {"training"},
    {"certificate"},
    {"algorithms", "tasks"},
    {"systems", "planning"},
    {"networks"},
    {"dynamics"},
    {"config", "epigraph"},
    {"formats"},
]
# An algorithm knows a task by its specs alone, and a task knows nothing that learns.
LEARNING = {"algorithms", "planning", "networks", "dynamics", "epigraph"}
PHYSICS = {"tasks", "systems"}
# These import by name what a user asks for: a public name, or their own code.
IMPORT_BY_NAME = {"__init__", "config.plugins._classes", "config.plugins._siblings"}
UNKNOWN = "a name that is made while running"
PUBLIC = {
    f"epi_lightning.{name}": f"epi_lightning.{home}" for name, home in epi_lightning._HOMES.items()
}


def read_imports(package):
    """What each module imports of its own package. Names leave the package's out."""
    paths = {
        ".".join(path.relative_to(package).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }

    def module_of(name):
        first, *parts = name.split(".")
        if first != package.name:
            return None
        prefixes = (parts[:end] for end in range(len(parts), -1, -1))
        files = (".".join(prefix + end) for prefix in prefixes for end in ([], ["__init__"]))
        return next(filter(paths.__contains__, files))

    graph = {}
    for module, path in paths.items():
        folder = ".".join([package.name, *module.split(".")[:-1]])
        names = set(imported_names(ast.parse(path.read_text(encoding="utf-8")), folder))
        graph[module] = {it if it == UNKNOWN else module_of(it) for it in names} - {None, module}
    return graph


def imported_names(tree, folder):
    importers = {"import_module", "__import__"}
    aliases = [node for node in ast.walk(tree) if isinstance(node, ast.alias)]
    importers |= {alias.asname for alias in aliases if alias.name in importers and alias.asname}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), folder)
            for name in (f"{home}.{alias.name}" for alias in node.names):
                yield PUBLIC.get(name, name)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in importers:
            name = node.args[0] if node.args else None
            yield resolve_name(name.value, folder) if isinstance(name, ast.Constant) else UNKNOWN


def breaches(graph):
    height = {folder: len(ORDER) - row for row, folders in enumerate(ORDER) for folder in folders}
    for module, imported in graph.items():
        own = module.split(".")[0]
        if own not in height and not module.startswith("_"):
            yield f"{own} has no place in the order"
        for other in imported:
            theirs = other.split(".")[0]
            if other == UNKNOWN:
                allowed = module in IMPORT_BY_NAME
            elif theirs == own or theirs not in height:
                allowed = True
            else:
                mixed = {own, theirs} & LEARNING and {own, theirs} & PHYSICS
                allowed = height[theirs] < height.get(own, 0) and not mixed
            if not allowed:
                yield f"{module} imports {other}"


def circle(graph, depth=None):
    """Among modules, or among the folders and files at `depth` below the package."""
    sorter = TopologicalSorter()
    for module, imported in graph.items():
        own, *others = (".".join(it.split(".")[:depth]) for it in (module, *imported))
        sorter.add(own, *set(others) - {own})
    try:
        sorter.prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


@pytest.fixture(scope="module")
def graph():
    return read_imports(ROOT / "src" / "epi_lightning")


def test_imports_run_one_way(graph):
    assert "training._fit" in graph["cli._fit"]
    assert sorted(breaches(graph)) == []


@pytest.mark.parametrize("depth", [1, 2, None], ids=["folders", "subfolders", "modules"])
def test_imports_make_no_circle(graph, depth):
    assert circle(graph, depth) is None


def planted(folder, files):
    for name, text in ({"__init__": ""} | files).items():
        path = folder / "epi_lightning" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return read_imports(folder / "epi_lightning")


@pytest.mark.parametrize(
    "text",
    [
        "import epi_lightning.training._fit",
        "from epi_lightning.training import _fit",
        "from epi_lightning import fit",
        "from ...training._fit import fit",
        "def late():\n    from epi_lightning.training._fit import fit",
        "importlib.import_module('epi_lightning.training._fit')",
        "from importlib import import_module as load\nload(f'epi_lightning.{name}')",
    ],
)
def test_each_way_to_reach_up_is_seen(text, tmp_path):
    (found,) = breaches(planted(tmp_path, {"systems/deep/_low": text, "training/_fit": ""}))
    assert found.startswith("systems.deep._low imports")


def test_a_circle_of_folders_is_seen_where_their_modules_make_none(tmp_path):
    files = {
        "systems/a/_one": "from ..b import _two",
        "systems/b/_two": "from ..a import _three",
        "systems/a/_three": "",
    }
    graph = planted(tmp_path, files)
    assert circle(graph) is None and circle(graph, 2) == {"systems.a", "systems.b"}
    graph = planted(tmp_path, {"systems/a/_three": "def late():\n    from . import _one"})
    assert circle(graph) == {"systems.a._one", "systems.b._two", "systems.a._three"}
