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


@pytest.mark.parametrize("home", [WHEEL, "C:\\env\\epi_lightning\\_conf"])
@pytest.mark.parametrize(("name", "key"), [("plants/tanks", "name"), ("examples/drones", "system")])
def test_a_stored_config_finds_this_installs_file(home, name, key):
    config = resolved(name)
    assert str(CONF) not in to_yaml(config)
    values = asdict(config)
    values["task"][key] = values["task"][key].replace(str(CONF), home)
    assert resolved(values) == config


def test_a_file_in_another_clone_may_have_been_edited_so_the_shipped_one_is_only_named():
    values = asdict(resolved("plants/tanks"))
    values["task"]["name"] = values["task"]["name"].replace(str(CONF), CLONE)
    with pytest.raises(epi.EpiError, match=f"no file {CLONE}.*that is {CONF}/plants/tanks.py"):
        epi.build(values)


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
    assert opened(WHEEL, version=1) == run["metrics"] and not caplog.text
    with pytest.raises(epi.EpiError, match="If it was the shipped one"):
        opened(CLONE, version=1)  # which stored no digest
    assert epi.evaluate("a.ckpt", {"task.name": own}, episodes=2) == run["metrics"]
    source["digests"][""] = "0" * 64
    assert opened(WHEEL) and "has changed" in caplog.text
    with pytest.raises(epi.EpiError, match="there is no file /gone/clone"):
        opened(CLONE)
