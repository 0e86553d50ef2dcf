import re
import runpy

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

import epi_lightning

PACKAGE = ROOT / "src" / "epi_lightning"


def test_the_public_names_exist_are_documented_and_are_all_there_is():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in epi_lightning.__all__:
        assert getattr(epi_lightning, name).__doc__ and f"`{name}" in manual, name
    public = [path.stem for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")]
    assert public == ["callbacks"]


@pytest.mark.parametrize("script", ["config_reference", "result_tables"])
def test_the_generated_docs_are_current(script):
    for path, text in runpy.run_path(str(ROOT / "scripts" / f"{script}.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


def test_the_docs_link_to_files_that_exist():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebooks_run(path, monkeypatch, tmp_path):
    monkeypatch.setenv("EPI_NOTEBOOK_OVERRIDES", "iterations=3 episodes=8")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
