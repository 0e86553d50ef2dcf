"""A key that a user sets is honoured, or warned of."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from support import TESTS, system_of

import epi_lightning as epi
from epi_lightning.config._load import nothing_found, resolve_config, to_yaml
from epi_lightning.config._shipped import shipped_configs
from epi_lightning.config._study import Study
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.tasks._settings import load_config

CLOCK = {"steps": 20, "duration": 4, "low": 0.02, "high": 0.1, "dt": 0.1, "intervals": [0.1]}
OTHER = {"steps": 30, "duration": 5, "low": 0.04, "high": 0.2, "dt": 0.2, "intervals": [0.2]}


@pytest.mark.parametrize(
    "kind",
    [{"kind": it} for it in ("irregular", "fixed", "uniform", "list")]
    + [{"kind": "irregular", "tick": 0.01}],
)
def test_a_clocks_key_is_warned_of_exactly_if_it_changes_no_interval(kind):
    def task(changes):
        return load_config({"task": {"name": "oscillator", "clock": CLOCK | kind | changes}}).task

    base = task({})
    for key, value in OTHER.items():
        clocks = base.clock, task({key: value}).clock
        idle = np.array_equal(*(draw_intervals(it, 2, np.random.default_rng(0)) for it in clocks))
        assert any(it.startswith(f"task.clock.{key} ") for it in base.load_warnings) == idle, key


@pytest.mark.parametrize(
    ("config", "override"),
    [
        ("mpe_target", "task.prey_rate=2"),
        ("mpe_target", "task.random_layout.seed=2"),
        ("oscillator", "task.noise.form=diffusion"),
        ("examples/arm", "task.max_step=0.01"),
    ],
)
def test_a_system_carries_the_warning(config, override):
    said = [it.partition(" has no effect")[0] for it in system_of(config, override).warnings]
    assert said.count(override.partition("=")[0]) == 1


def test_each_verb_warns_once_and_a_resolved_config_never(caplog):
    def warned(key):
        return caplog.text.count(f"{key} has no effect")

    idle = ["task.clock.high=1", "algorithm.name=macpo", "algorithm.actor_rate=0.1"]
    _, data = epi.build("oscillator", idle)
    assert warned("task.clock.high") == warned("algorithm.actor_rate") == 1
    caplog.clear()
    Path("resolved.yaml").write_text(to_yaml(data.config))
    epi.build("resolved.yaml")
    epi.build(asdict(data.config))
    assert not warned("")
    run = TESTS / "fixtures" / "format-2" / "epi"
    epi.evaluate(run, ["task.clock.high=1", "trainer.devices=2"], episodes=1)
    assert warned("task.clock.high") == warned("trainer.devices") == 1 and warned("") == 2
    (planned,) = Study("a", "a", ["oscillator"], overrides=idle).runs()
    assert len(planned.warnings) == 2


def test_no_shipped_config_has_an_idle_key():
    for name in shipped_configs():
        config = resolve_config(name, (), nothing_found)
        assert config.load_warnings + config.task.load_warnings == (), name
    assert not resolve_config("plants/buck", ["task.clock.dt=1"], nothing_found).task.load_warnings
