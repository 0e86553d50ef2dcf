"""No string in a checkpoint leads to code, to a resolver or to another file."""

import copy
from contextlib import suppress
from functools import partial, reduce
from operator import getitem
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf
from support import TESTS

import epi_lightning as epi
from epi_lightning.algorithms.core import _stored


def places(value, path=()):
    """Of every string or list of them, and of every None, where one could stand."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from places(item, (*path, key))
    elif value is None or isinstance(value[0] if type(value) is tuple and value else value, str):
        yield path


def edited(contents, changes):
    result = contents | {key: copy.deepcopy(contents.get(key)) for key, *_ in changes}
    for (*parents, last), value in changes.items():
        section = reduce(getitem, parents, result)
        section[last] = (value,) * len(section[last]) if type(section[last]) is tuple else value
    return result


@pytest.fixture
def traps():
    """Strings that leave a file named RAN if they are imported or resolved."""
    Path("marker.py").write_text("open('RAN', 'w').close()\nclass X: pass\n")
    OmegaConf.register_resolver("marker", lambda: Path("RAN").touch() or "silu")
    yield f"{Path('marker.py').resolve()}:X", "${marker:}"
    OmegaConf.clear_resolver("marker")


def stored(version):
    path = TESTS / "fixtures" / f"format-{version}" / "epi" / "checkpoints" / "last.ckpt"
    return torch.load(path, weights_only=True)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_marker_in_any_string_is_never_run(version, traps, monkeypatch):
    contents, opened = stored(version), 0
    every = [it for it in places(contents) if it[0] not in ("optimisers", "callbacks", "loops")]
    of_a_user = {("config", "algorithm", "name"): "mine.py:Mine"}
    cases = [{place: trap} for place in every for trap in traps]
    cases += [of_a_user | {place: traps[0]} for place in every if len(place) == 1]
    for index, changes in enumerate(cases):
        monkeypatch.setattr(_stored, "_read", lambda *_, it=changes: edited(contents, it))
        uses = [partial(epi.export, output=f"p{index}.c", allow_unsafe=True)]  # opens as these do
        if any(len(place) == 1 or place[-1] == "name" for place in changes):
            uses += [epi.load_policy, epi.EPI.load_from_checkpoint]
        for use in uses:
            with suppress(Exception):
                opened += use("a.ckpt") is not None
        assert not Path("RAN").exists(), changes
    assert len(cases) > 30 and opened > len(cases) / 3


@pytest.mark.parametrize("name", ["environment", "Environment", " TEAM"])
def test_a_task_of_code_in_any_spelling_is_not_opened(name, traps):
    task = {"name": name, "env" if "v" in name else "system": traps[0], "clock": {}}
    torch.save(edited(stored(1), {("config", "task"): task}), "a.ckpt")
    assert epi.export("a.ckpt", "p.c", allow_unsafe=True).exists() and not Path("RAN").exists()


def test_a_file_of_intervals_is_not_read():
    Path("private.txt").write_text("0.5\n")
    torch.save(edited(stored(1), {("config", "task", "clock", "file"): "private.txt"}), "a.ckpt")
    assert epi.load_policy("a.ckpt")
    assert (
        "0.5 s" not in epi.export("a.ckpt", "p.c", allow_unsafe=True).with_suffix(".h").read_text()
    )
    with pytest.raises(epi.EpiError, match="has been edited"):
        epi.evaluate("a.ckpt")
