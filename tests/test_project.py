import re
import runpy

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, read_csv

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


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", it).lower().replace(" ", "-") for it in headings}


def test_the_docs_link_to_files_and_headings_that_exist():
    pages = [*ROOT.glob("*.md"), ROOT / "benchmarks" / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page.parent / file if file else page, anchor)
        for page in pages
        for file, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        )
    ]
    assert links and [file for file, _ in links if not file.exists()] == []
    assert [(file.name, it) for file, it in links if it and it not in anchors(file)] == []


def test_every_measured_row_names_its_commit():
    for path in (ROOT / "results").rglob("*.csv"):
        if not path.name.startswith("search_"):  # how the baselines were tuned, and no figure
            rows = read_csv(path)
            assert all(re.fullmatch("[0-9a-f]{7,}", it.get("commit", "")) for it in rows), path.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebooks_run(path, monkeypatch, tmp_path):
    brief = "iterations=3 episodes=8 risk=0.5 evaluation.episodes=2 evaluation.final_episodes=8"
    animated = " task.clock.steps=10 task.clock.duration=1" * (path.stem == "1_first_run")
    monkeypatch.setenv("EPI_NOTEBOOK_OVERRIDES", brief + animated)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
