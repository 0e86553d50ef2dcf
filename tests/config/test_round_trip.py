"""Every config survives being written and read."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from support import ALL_ALGORITHMS, TESTS

from epi_lightning import EpiError
from epi_lightning.config._layers import override_pairs
from epi_lightning.config._load import read_draft, to_yaml
from epi_lightning.config._shipped import shipped_configs
from epi_lightning.config.reading._yaml import written
from epi_lightning.formats import _configs as _migrate

TRICKY = [
    "none",
    "None",
    "NULL",
    "~",
    "",
    "no",
    "On",
    "y",
    "nan",
    ".inf",
    "1e3",
    "1_0",
    "0,5",
    "010",
]
TRICKY += ["<<", " a", "a: b", "a #b", "-", "a:\xa0b", "\ufeffa", "é", "😀", "a\r\nb", "[1]", "\\"]
TEXT = st.sampled_from(TRICKY) | st.text().filter(lambda text: "${" not in text and text != "???")
VALUES = st.recursive(
    TEXT
    | st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


def load_config(*given):
    return read_draft(*given).resolved({})  # it needs no system


def read_back(config):
    Path("written.yaml").write_text(to_yaml(config), encoding="utf-8", newline="")
    return load_config("written.yaml")


@pytest.mark.slow
@settings(
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(st.dictionaries(TEXT, VALUES, max_size=3), TEXT)
@example({text: text for text in TRICKY}, "none")
def test_any_arguments_survive_a_file_a_mapping_and_a_command(arguments, folder):
    base, overrides = {"task": "unseen.py:Plant"}, {"task.arguments": arguments, "run_dir": folder}
    config = load_config(base, overrides)
    assert repr((config.task.arguments, config.run_dir)) == repr((arguments, folder))
    command = [f"{key}={written(node)}" for key, node in override_pairs(overrides)]
    for again in (read_back(config), load_config(asdict(config)), load_config(base, command)):
        assert repr(again) == repr(config)


@pytest.mark.slow
def test_every_shipped_config_and_algorithm_survives():
    configs = [load_config(name) for name in shipped_configs()]
    configs += [load_config("mpe_line", {"algorithm.name": name}) for name in ALL_ALGORITHMS]
    assert [read_back(config) for config in configs] == configs


def test_what_could_not_be_read_back_is_refused_and_arrays_become_lists():
    def arguments(value):
        return load_config({"task": {"name": "unseen.py:Plant", "arguments": {"a": value}}})

    assert arguments(np.array([1.5, 2.0])).task.arguments == {"a": [1.5, 2.0]}
    for value, cause in ((float("inf"), "finite"), ("\\${seed}", "reference")):
        with pytest.raises(EpiError, match=cause):
            arguments(value)


def test_a_stored_run_gets_the_earlier_value_of_a_new_key_and_a_users_file_does_not(monkeypatch):
    added = {"checkpoint_seconds": 7.0, "algorithm.not_in_this_one": 1}
    monkeypatch.setattr(_migrate, "ADDED_AFTER", {1: added})
    lines = (TESTS / "fixtures/format-1/epi/config.yaml").read_text().splitlines(keepends=True)
    Path("old.yaml").write_text("".join(line for line in lines if "checkpoint_sec" not in line))
    stored = load_config("old.yaml")
    assert (stored.checkpoint_seconds, stored.version) == (7.0, 4)
    assert load_config({"version": 1, "task": "oscillator"}).checkpoint_seconds == 30.0
