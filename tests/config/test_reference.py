"""docs/config.md shows the defaults that a run gets."""

import re
from dataclasses import asdict
from fnmatch import fnmatch

import pytest
import yaml
from support import ROOT

from epi_lightning.config._layers import flatten
from epi_lightning.tasks._settings import load_config

PLANTS = ROOT / "conf" / "plants"
INSTALLED = f"{PLANTS}/reactor_installed.py:InstalledReactor"


def documented(task, titles):
    """Each key's default for `task`, from the tables under `titles`. A later table wins."""
    page = (ROOT / "docs" / "config.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL))
    defaults = {}
    for title in titles:
        for key, cell in re.findall(r"^\| `(\S+)` \| (`.+?) \|", sections[title], re.MULTILINE):
            for value, tasks in re.findall(r"`(.*?)`(?: for ([^;]+))?", cell.replace("\\", "")):
                if not tasks or any(fnmatch(task, it) for it in tasks.split(", ")):
                    defaults[key] = yaml.safe_load(value)
    return defaults


@pytest.mark.parametrize("algorithm", ["epi", "macpo", "penalty"])
@pytest.mark.parametrize(
    ("config", "label", "title"),
    [
        ({"task": {"name": f"{PLANTS}/../examples/arm.py:Arm"}}, "yours", "Your own system"),
        ({"task": f"{PLANTS}/reactor.py:Reactor"}, "an ODE", "Your own system"),
        ({"task": INSTALLED}, "an ODE", "Your own system"),
        ({"task": "mpe_corridor"}, "mpe_corridor", "Task: mpe_\\*"),
        ({"task": "mujoco_ant"}, "mujoco_ant", "Task: mujoco_ant"),
        ({"task": "swarm"}, "swarm", "Task: swarm"),
    ],
)
def test_every_key_is_there_with_its_real_default(algorithm, config, label, title):
    titles = ["The keys that you need", "The run, and every task", title, "Algorithm: epi"]
    shown = documented(label, [*titles, f"Algorithm: {algorithm}"])
    real = flatten(asdict(load_config(config | {"algorithm": algorithm})))
    if label == "yours":  # its default is found in the model
        assert (shown.pop("task.contacts"), real.pop("task.contacts")) == (None, False)
    for key in real.keys() - {"task.name", "algorithm.name"}:
        value = real[key]
        assert shown[key] == (pytest.approx(value, abs=1e-6) if type(value) is float else value), (
            key
        )
