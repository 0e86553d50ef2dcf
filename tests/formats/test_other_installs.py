"""A run of a shipped system opens under another install."""

from dataclasses import asdict
from pathlib import Path

import pytest
import torch
from support import tiny_fit

import epi_lightning as epi
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config._load import read_draft, to_yaml

WHEEL, CLONE = "/gone/site-packages/epi_lightning/_conf", "/gone/clone/conf"


def resolved(config):
    return read_draft(config).resolved({})


@pytest.mark.parametrize("home", [WHEEL, CLONE, "C:\\env\\epi_lightning\\_conf"])
@pytest.mark.parametrize(("name", "key"), [("plants/tanks", "name"), ("examples/drones", "system")])
def test_a_stored_config_finds_this_installs_file(home, name, key):
    config = resolved(name)
    assert str(CONF) not in to_yaml(config)
    values = asdict(config)
    values["task"][key] = values["task"][key].replace(str(CONF), home)
    again = resolved(values)
    assert again == config and bool(again.task.load_warnings) == (home == CLONE)


def test_a_path_in_a_users_own_config_is_their_own():
    name = f"{CLONE}/plants/tanks.py:Tanks"
    assert resolved({"task": name}).task.name == name


def test_a_checkpoint_finds_it_and_never_takes_another_file_in_silence(caplog):
    run = tiny_fit("plants/van_der_pol", "trainer.max_steps=1")
    contents = torch.load(run["checkpoint"], weights_only=True)
    task, source = contents["config"]["task"], contents["sources"]["task.name"]
    own = task["name"]

    def opened(home, **changes):
        caplog.clear()
        task["name"] = own.replace(str(CONF), home)
        torch.save(contents | changes, "a.ckpt")
        return epi.evaluate("a.ckpt", episodes=2)

    assert opened(CLONE) == run["metrics"] and not caplog.text
    assert epi.fit(ckpt_path=Path("a.ckpt"))["iteration"] == 3
    assert opened(CLONE, version=1) == run["metrics"] and "is not there" in caplog.text
    source["digests"][""] = "0" * 64
    assert opened(WHEEL) and "has changed" in caplog.text
    with pytest.raises(epi.EpiError, match="there is no file /gone/clone"):
        opened(CLONE)
