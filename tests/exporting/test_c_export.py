import json
import re
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from exported import Library, export, lively, needs_a_compiler
from hypothesis import given
from hypothesis import strategies as st
from support import TESTS, tiny_fit

import epi_lightning
from epi_lightning.cli._main import main
from epi_lightning.exporting._c_header import quoted
from epi_lightning.exporting._monitor import Monitor, at_decisions
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

pytestmark = needs_a_compiler


@pytest.fixture(autouse=True)
def _brief_departure(monkeypatch):
    """That signal has its own tests, as the ranges have."""
    monkeypatch.setattr("epi_lightning.exporting._graph._write_in_range", lambda *_: None)
    monkeypatch.setattr("epi_lightning.exporting._graph._write_departure", lambda *_: None)
    monkeypatch.setattr("epi_lightning.exporting._monitor.CHECKS", 0)
    monkeypatch.setattr("epi_lightning.exporting._departure._MOST_STEPS", 20)


PLANT = r"""
import torch
from epi_lightning import ODESystem

class Plant(ODESystem):
    action_sizes = (1, 2)
    control_bounds = [(250, 350), (-1e-3, 2e-3), (0, 5)]
    start_bounds = [(299, 301), (0, 1), (-1, 0)]
    state_names = ("*/ #error level /*", "flow ??/\n\\", "é\u202e")
    control_names = ("coolant", "*/ int x = ;", "pump")
    sees = [(0,), (2, 1, 0)]

    def f(self, x, u):
        return [(u[:, 0] - 300) / 50, 1e3 * u[:, 1], u[:, 2] - 2.5]

    def l(self, x, u):
        return (x[:, 0] - 300) ** 2 + x[:, 1] ** 2

    def c(self, x):
        return {"hot": x[:, 0] - 301, "full": x[:, 1] - 1}
"""


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    (folder / "plant.py").write_text(PLANT, encoding="utf-8")
    config = {"task": {"name": f"{folder / 'plant.py'}:Plant"}}
    return tiny_fit(config, f"run_dir={folder / 'run'}")["checkpoint"]


def compiled(source):
    return Library(source).rows


def decisions(checkpoint, *changes):
    opened = Checkpoint.open(checkpoint)
    system = open_task(opened, changes)[1]
    return at_decisions(system, evaluation_episodes(system, opened.algorithm().policy, 8, 5))


@pytest.mark.parametrize(
    ("algorithm", "change"),
    [
        ("epi", "algorithm.activation=relu"),
        ("sac_lag", "algorithm.actor_hidden=[64, 64]"),
        ("eppo", "algorithm.safety=true"),
        ("eppo", "algorithm.safety=false"),
    ],
)
def test_c_gives_the_actions_of_every_policy_class(algorithm, change):
    checkpoint = lively(
        tiny_fit("mpe_corridor", f"algorithm.name={algorithm}", change)["checkpoint"]
    )
    observation, dt = 0.5 * torch.randn(200, 3, 18), 0.3 * torch.rand(200)
    observation[0] *= 1e4
    observation[1, 0, 0] = 1e30
    wanted = epi_lightning.load_policy(checkpoint)(observation, dt).numpy()
    assert wanted.std() > 0.2
    assert main(["export", "--allow_unsafe", checkpoint, "--output", "team.c"]) == 0
    assert (
        main(["export", "--allow_unsafe", checkpoint, "--output", "2nd agent.c", "--agent", "1"])
        == 0
    )
    team, status = compiled("team.c")("action", 6, observation.flatten(1).numpy(), dt.numpy())
    assert abs(team - wanted.reshape(200, 6)).max() < 1e-5 and not status.any()
    alone, _ = compiled("2nd agent.c")("action", 2, observation[:, 1].numpy(), dt.numpy())
    assert abs(alone - wanted[:, 1]).max() < 1e-5
    observation[0, 1, 0], observation[1, 1, 5], dt[2], dt[3] = np.inf, np.nan, -1, np.inf
    refused = compiled("2nd agent.c")("action", 2, observation[:, 1].numpy(), dt.numpy())[1]
    undefined = epi_lightning.load_policy(checkpoint)(observation, dt)[:, 1].isnan()
    assert refused.tolist() == undefined.all(-1).tolist() == [True] * 4 + [False] * 196
    assert "agent0" not in Path("2nd agent.c").read_text()
    assert '"0.3 - x[0]"' in Path("team.h").read_text()


def test_c_has_physical_units_names_and_a_status_without_running_the_system(plant, monkeypatch):
    checkpoint = lively(plant)
    _, observation, dt = decisions(checkpoint)
    action = epi_lightning.load_policy(checkpoint)(observation.view(-1, 2, 3), dt).flatten(1)
    monkeypatch.delattr("epi_lightning.tasks._registry.import_class")
    call = compiled(export(checkpoint, "plant.c"))
    seen = observation[:, [0, 3, 4, 5]].numpy()
    control, _ = call("control", 3, seen, dt.numpy())
    low, high = np.array([250, -1e-3, 0]), np.array([350, 2e-3, 5])
    assert abs(2 * (control - low) / (high - low) - 1 - action[:, [0, 2, 3]].numpy()).max() < 1e-5
    seen[0, 1], seen[1, 2] = np.nan, np.inf
    assert call("control", 3, seen[:5], [0.1, 0.1, -1, np.inf, 0.1])[1].tolist() == [1, 1, 1, 1, 0]

    header = Path("plant.h").read_text(encoding="utf-8")
    names = [json.loads(name) for name in re.findall(r'agent \d: (".*")', header)]
    states = Checkpoint.open(plant).task.state_names
    assert names == [*(states[i] for i in (0, 2, 1, 0)), "coolant", "*/ int x = ;", "pump"]
    assert '"coolant", from 250 to 350' in header and "#define PLANT_OBSERVATIONS 4" in header
    declared = [line for line in header.splitlines() if line.endswith(";")]
    assert declared == [
        f"int plant_{name}(const float *observation, float dt, float *{name});"
        for name in ("control", "action")
    ] + ["int plant_in_range(const float *observation, float dt);"]
    symbols = subprocess.run(["nm", "-u", "plant.so"], capture_output=True, text=True).stdout
    assert "expf" in symbols and "alloc" not in symbols


class Cabin(epi_lightning.ODESystem):
    action_sizes, state_names = (1,), ("pressure", "leak")
    start_bounds = [(101324, 101326), (-1, 1)]

    def f(self, x, u):
        return [u[:, 0] + x[:, 1] / 10, -x[:, 1]]

    def l(self, x, u):
        return (x[:, 0] - 101325) ** 2

    def c(self, x):
        return x[:, 0] - 101328


class Gauge(Cabin):
    def observe(self, x):
        return [x[:, :1] - 101325]


class Landing(Cabin):
    def c(self, x, u):  # so that the state holds a control after the time
        return x[:, 0] + u[:, 0] - 101328

    def final_cost(self, x):
        return x[:, 1] ** 2


def header_of(system):
    task = {"name": system, "clock": {"kind": "uniform", "low": 0.25, "high": 0.25}}
    source = export(tiny_fit({"task": task}, "iterations=1")["checkpoint"], "it.c")
    return source.with_suffix(".h").read_text()


def test_the_header_gives_every_digit_of_an_offset():
    assert re.search(r'observation\[0\] +agent 0: "pressure - 101325",', header_of(Gauge))


def test_the_header_says_how_far_the_time_was_trained():
    header = header_of(Landing)
    assert '"t", trained from 0 to 2.75\n' in header and "episodes of 3 s on average" in header


@given(st.text(st.sampled_from('*/?\\"\n\r\0é\u202e\U000e0001 a')))
def test_a_name_stays_text_in_a_comment(name):
    text = quoted(name)
    assert json.loads(text) == name and text.isprintable()
    assert not any(part in text for part in ("*/", "/*", "??"))


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "columns"), [(None, [0, 3, 4, 5]), (0, [0])])
def test_every_monitor_gives_the_critics_values_and_notices_the_unfamiliar(plant, agent, columns):
    state, observation, dt = decisions(plant)
    wanted = Checkpoint.open(plant).algorithm().critics(state)[:, 1:].numpy()
    observation[0] += 30
    dt[1] *= 20
    observation[2] = torch.nan
    outside = [True] * 3 + [False] * (len(dt) - 3)
    given = {"observation": observation.view(-1, 2, 3), "dt": dt}
    if agent == 0:
        state[3, 2], outside[3] = torch.nan, True
        given = {"observation": observation[:, :1], "dt": dt, "unobserved": state[:, 1:]}
    arrays = {name: np.ascontiguousarray(value) for name, value in given.items()}
    for suffix in ("c", "pt2", "onnx"):
        export(plant, f"it.{suffix}", agent=agent, monitor=True, physical=True)

    rest = list(arrays.values())[1:]
    session, stored = onnxruntime.InferenceSession("it.onnx"), {"epi_lightning.json": ""}
    control, *of_onnx = session.run(["control", "constraint_value", "outside"], arrays)
    program = torch.export.load("it.pt2", extra_files=stored).module()
    of_c = compiled("it.c")("monitor", 2, observation[:, columns].numpy(), *rest)
    for values, flags in (of_c, of_onnx, program(*given.values())[1:]):
        assert abs(np.asarray(values) - wanted)[4:].max() < 1e-4 < wanted.std(0).min()
        assert flags.tolist() == outside
    assert 250 <= control.reshape(len(dt), -1)[3:, 0].min() < 350
    assert stored == session.get_modelmeta().custom_metadata_map | stored
    names = json.loads(stored["epi_lightning.json"])
    (control,) = names["agents"][0]["controls"]
    assert control == {"name": "coolant", "low": 250, "high": 350, "levels": []}
    levels = re.search(r"IT_WARNING_LEVELS {(.*)}", Path("it.h").read_text())[1].replace("f", "")
    assert json.loads(f"[{levels}]") == pytest.approx(names["warning_levels"])
    assert names["constraints"] == ["hot", "full"] and names["inputs"] == list(given)


def test_about_one_ordinary_episode_in_a_hundred_passes_a_warning_level(trained):
    opened = Checkpoint.open(trained("mpe_target")["checkpoint"])
    system, algorithm = open_task(opened)[1], opened.algorithm()
    algorithm.critics.values.mean -= 9  # so that no level is held down to 0
    monitor = Monitor(system, algorithm, [0, 1])
    _, observation, dt = at_decisions(
        system, evaluation_episodes(system, algorithm.policy, 2000, 0)
    )
    values, outside = monitor(observation, dt)
    passed = (values > torch.tensor(monitor.warning_levels)).any(-1)
    assert 2 <= passed.view(-1, 2000).any(0).sum() <= 60
    assert outside.view(-1, 2000).any(0).sum() <= 60


def test_a_monitor_without_a_critic_notices_a_moved_goal(trained):
    checkpoint = trained("mpe_target", "macpo")["checkpoint"]
    call = compiled(export(checkpoint, "it.c", monitor=True))
    header = Path("it.h").read_text().replace("\n *", "")
    assert "no constraint value" in header and "constraint_value" not in header
    for change, share in [("task.radius=0.02", 0), ("task.goals=[[0, 0.9], [0.8, 0.8]]", 1)]:
        _, observation, dt = decisions(checkpoint, change)
        assert call("monitor", 0, observation.numpy(), dt.numpy())[1].mean() == share


def test_a_stored_policy_exports_and_no_file_of_the_users_is_lost():
    stored = TESTS / "fixtures" / "format-1" / "epi"
    Path("mine.h").write_text("int mine;")
    for name, message in [("mine.c", "is not an export"), ('a"b.c', "plainer name")]:
        with pytest.raises(epi_lightning.EpiError, match=message):
            export(stored, name)
    assert [path.read_text() for path in Path().iterdir()] == ["int mine;"]
    header = export(stored, "old.c").with_suffix(".h").read_text()
    assert "holds no ranges" in header and "trained from" not in header and "in_range" not in header
    call = compiled(export(stored, "old.c", monitor=True))
    assert (
        "visited from" in Path("old.h").read_text() and "old_in_range" in Path("old.h").read_text()
    )
    _, observation, dt = decisions(stored)
    wanted = epi_lightning.load_policy(stored)(observation.view(len(dt), 2, -1), dt)[..., 0]
    assert abs(call("action", 2, observation.numpy(), dt.numpy())[0] - wanted.numpy()).max() < 1e-5
