"""A key that a user sets is honoured. If not, it is refused in `task`, and else warned of."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from support import TESTS, system_of

import epi_lightning as epi
from epi_lightning.config._load import read_draft, to_yaml
from epi_lightning.config._shipped import shipped_configs
from epi_lightning.config._study import Study
from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.tasks._settings import load_config

CLOCK = {"steps": 20, "duration": 4, "low": 0.02, "high": 0.1, "dt": 0.1, "intervals": [0.1]}
OTHER = {"steps": 30, "duration": 5, "low": 0.04, "high": 0.2, "dt": 0.2, "intervals": [0.2]}
STORED = TESTS / "fixtures" / "format-3" / "epi"


@pytest.mark.parametrize(
    "kind",
    [{"kind": it} for it in ("irregular", "fixed", "uniform")]
    + [{"kind": "irregular", "tick": 0.01}, {"kind": "list", "intervals": [0.1]}],
)
def test_a_clocks_key_is_refused_exactly_if_it_changes_no_interval(kind):
    for key, value in OTHER.items():
        clocks = ClockConfig(**CLOCK | kind), ClockConfig(**CLOCK | kind | {key: value})
        config = {"task": {"name": "mpe_target", "clock": kind | {key: value}}}
        if np.array_equal(*(draw_intervals(it, 2, np.random.default_rng(0)) for it in clocks)):
            with pytest.raises(epi.EpiError, match=f"task.clock.{key} has no effect"):
                load_config(config)
        else:
            assert getattr(load_config(config).task.clock, key) == value


@pytest.mark.parametrize(
    ("config", "override"),
    [
        ("mpe_target", "task.prey_rate=2"),
        ("mpe_target", "task.random_layout.seed=2"),
        ("oscillator", "task.noise.form=diffusion"),
        ("examples/arm", "task.max_step=0.01"),
        ("plants/van_der_pol", "task.clock.duration=30"),
    ],
)
def test_an_idle_key_of_the_task_is_refused(config, override):
    with pytest.raises(epi.EpiError, match=f"{override.partition('=')[0]} has no effect"):
        system_of(config, override)


def test_a_switch_that_is_written_as_0_lets_its_keys_rest():
    task = load_config("oscillator", ["task.noise={variance: 0, form: diffusion}"]).task
    assert task.noise.variance == 0


def test_a_trained_run_and_a_study_refuse_it_too():
    with pytest.raises(epi.EpiError, match=r"task\.clock\.high has no effect"):
        epi.evaluate(STORED, ["task.clock.high=1"], episodes=1)
    with pytest.raises(epi.EpiError, match=r"task\.clock\.high has no effect"):
        Study("a", "a", ["oscillator"], evaluations={"b": ["task.clock.high=1"]}).runs()


def test_a_file_of_intervals_is_refused_beside_intervals():
    Path("clock.txt").write_text("0.1\n0.2\n")
    with pytest.raises(epi.EpiError, match="not both"):
        load_config("oscillator", ["task.clock={file: clock.txt, intervals: [0.3]}"])


@pytest.mark.parametrize(
    ("clock", "overrides", "key", "value"),
    [
        ({"steps": 600, "low": 0.1, "high": 0.3}, ["task.clock.dt=0.5"], "duration", 120),
        ({"steps": 600}, ["task.clock.dt=0.5", "task.clock.duration=7"], "duration", 7),
        ({"dt": 0.5, "duration": 30}, ["task.clock.kind=uniform"], "steps", 600),
        ({"intervals": [1, 2, 4]}, ["task.clock.dt=0.5"], "duration", 7),
    ],
)
def test_another_kind_of_clock_keeps_the_episodes_length(clock, overrides, key, value):
    draft = read_draft({"task": {"name": "plant.py:Plant", "clock": clock}}, overrides)
    assert getattr(draft.resolved({}).task.clock, key) == value


def test_a_resolved_config_loads_until_an_idle_key_is_added_to_it():
    written = yaml.safe_load(to_yaml(load_config("oscillator", ["task.clock.dt=0.1"])))
    assert load_config(written).task.clock.dt == 0.1
    written["task"]["clock"]["steps"] = 500
    with pytest.raises(epi.EpiError, match=r"task\.clock\.steps has no effect"):
        load_config(written)


def test_a_trainer_key_that_did_nothing_is_refused_but_in_a_stored_config():
    stored = yaml.safe_load((STORED / "config.yaml").read_text(encoding="utf-8"))
    stored["trainer"]["benchmark"] = True
    assert "benchmark" not in load_config(stored).trainer
    with pytest.raises(epi.EpiError, match=r"unknown key 'trainer\.benchmark"):
        load_config("oscillator", ["trainer.benchmark=true"])


def test_an_idle_key_of_the_algorithm_is_warned_of_once(caplog):
    idle = ["algorithm.name=macpo", "algorithm.actor_rate=0.1"]
    _, data = epi.build("oscillator", idle)
    Path("resolved.yaml").write_text(to_yaml(data.config))
    epi.build("resolved.yaml")
    assert caplog.text.count("has no effect") == caplog.text.count("actor_rate has no") == 1
    (planned,) = Study("a", "a", ["oscillator"], overrides=idle).runs()
    assert len(planned.warnings) == 1


def test_no_shipped_config_has_an_idle_key():
    for name in shipped_configs():
        assert read_draft(name).resolved({}).load_warnings == (), name
