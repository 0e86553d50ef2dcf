"""docs/config.md shows the defaults that a run gets."""

import re
from dataclasses import asdict

import pytest
import yaml
from support import ALL_ALGORITHMS, ROOT

from epi_lightning.config._layers import flatten
from epi_lightning.tasks._settings import load_config

PAGE = (ROOT / "docs" / "config.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL))
REACTOR = f"{ROOT}/conf/plants/reactor.py:Reactor"
OF_AN_ODE = [it for it in SECTIONS if not it.startswith(("Task: ", "Algorithm: "))]


@pytest.mark.parametrize(
    ("task", "algorithm", "titles"),
    [
        (REACTOR, "epi", [*OF_AN_ODE, "Algorithm: epi"]),
        *((REACTOR, it, [f"Algorithm: {it}"]) for it in ALL_ALGORITHMS if it != "epi"),
        *((it, "epi", [f"Task: {it}"]) for it in ("mpe_target", "mujoco_ant", "swarm")),
    ],
)
def test_every_key_is_there_and_each_default_is_real(task, algorithm, titles):
    real = flatten(asdict(load_config({"task": task, "algorithm": algorithm})))
    assert [key for key in real if f"`{key}`" not in PAGE] == []
    tables = "".join(SECTIONS[title] for title in titles)
    shown = dict(re.findall(r"^\| `(\S+)` \| `([^`]+)` \|", tables, re.MULTILINE))
    assert shown
    for key in shown.keys() - {"task.origin", "task.contacts"}:  # which are found in the system
        value = real.get(key, {})  # `flatten` drops an empty mapping
        wanted = pytest.approx(value, abs=1e-6) if type(value) is float else value
        assert yaml.safe_load(shown[key]) == wanted, key
