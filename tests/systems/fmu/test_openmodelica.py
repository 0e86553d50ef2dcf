"""FMUs that OpenModelica exports from plants.mo, against the same equations in SciPy."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import system_of

import epi_lightning
from epi_lightning.systems.core._episodes import record_episodes

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("omc"), reason="OpenModelica's omc is not on the PATH"),
]
HERE = Path(__file__).parent
ME, CO = KINDS = "model_exchange", "co_simulation"
CLOCKS = {"Servo": {"dt": 0.25, "duration": 2}, "Room": {"dt": 900, "duration": 7200}}


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    folder = tmp_path_factory.mktemp("openmodelica")
    shutil.copy(HERE / "plants.mo", folder)
    builds = [f'buildModelFMU({it}, version="2.0", fmuType="me_cs");' for it in CLOCKS]
    script = " getErrorString();\n".join(['loadFile("plants.mo");', *builds, ""])
    (folder / "build.mos").write_text(script)
    said = subprocess.run(["omc", "build.mos"], cwd=folder, capture_output=True, text=True)
    assert len(list(folder.glob("*.fmu"))) == len(CLOCKS), said.stdout + said.stderr

    def config(model, **members):
        arguments = {"fmu": str(folder / f"{model}.fmu"), **members}
        name = f"{HERE / 'openmodelica_plants.py'}:{model}"
        return {"task": {"name": name, "arguments": arguments, "clock": CLOCKS[model]}}

    return config


def recorded(system, count):
    rng = np.random.default_rng(0)

    def act(observation, dt):
        drawn = system.controls.random_actions(len(dt), rng)
        return torch.from_numpy(drawn).reshape(len(dt), 1, -1)

    return record_episodes(system, act, count, rng)


def servo(t, y, command, brake, anchor):
    position, speed, force, _ = y
    push = force - 9 * (position - anchor) - (3 if brake else 0.5) * speed + 0.5 * (t > 1.1)
    cost = (position - anchor - 0.2) ** 2 + 1e-3 * command**2
    return [speed, push, (np.clip(command, -2, 2) - force) / 0.01, cost]


@pytest.mark.parametrize(("kind", "tolerance"), [(None, 1e-3), (CO, 2e-2)])
def test_a_saturated_lag_on_a_spring_is_that_of_scipy(task, kind, tolerance):
    system = system_of(task("Servo", kind=kind))
    assert system.wiring.model.kind == (kind or ME)
    assert system.state_names[:3] == ("position [m]", "speed [m/s]", "force [N]")
    record = recorded(system, 3)
    assert np.ptp(record.physics[0, :, 0]) > 0.2
    for episode in range(3):
        path, times = record.physics[:, episode, :3], record.times[:, episode]
        y = [*path[0], 0]
        for step, u in enumerate(system.controls.of(record.action[:, episode])):
            given = {"args": (*u, path[0, 0]), "rtol": 1e-8, "atol": 1e-10, "max_step": 0.004}
            exact = solve_ivp(servo, times[step : step + 2], y, **given).y
            y, worst = exact[:, -1], exact[0].max() - path[0, 0] - 0.3
            np.testing.assert_allclose(path[step + 1], y[:3], atol=tolerance)
            assert record.constraint[step, episode, 0] == pytest.approx(worst, abs=tolerance)
        assert record.cost[episode] == pytest.approx(y[3], rel=5 * tolerance)


def room(temperature, span, people, stage=None):
    """With no stage, under the thermostat."""

    def rate(t, y, heat):
        outside = 8 - 5 * np.cos(2 * np.pi * t / 86400)
        return ((outside - y) / 4 + 0.2 * people + 3 * heat) / 3600

    def switch(t, y, heat):
        return 1 if stage is not None else y[0] - (21 if heat else 19)

    switch.terminal, (t, end), heat = True, span, stage or 0
    while t < end:
        path = solve_ivp(rate, (t, end), [temperature], args=(heat,), events=switch, rtol=1e-9)
        t, temperature, heat = path.t[-1], path.y[0, -1], 2 - heat
    return temperature


@pytest.mark.parametrize(("thermostat", "kind", "tolerance"), [(1, CO, 0.05), (0, ME, 1e-3)])
def test_a_building_warms_up_from_a_drawn_time(task, thermostat, kind, tolerance):
    members = {} if thermostat else {"warm_up_inputs": {"stage": 1}}
    system = system_of(task("Room", start_bounds={"temperature": 20}, **members))
    assert system.wiring.model.kind == kind
    record, names = recorded(system, 12), system.state_names
    began, people = (record.physics[0, :, names.index(it)] for it in ("start_time", "people"))
    assert set(people) == {0, 1, 2, 3} and np.ptp(began) > 40_000
    seen = system.sense(record.physics[-1])[1][:, 0]
    np.testing.assert_allclose(seen[:, 2], began + 7200, rtol=1e-6)
    np.testing.assert_allclose(seen[:, 1], 8 - 5 * np.cos(2 * np.pi * seen[:, 2] / 86400), 1e-4)
    for episode in range(4):
        t, stages = began[episode], system.controls.of(record.action[:, episode])[:, 0]
        wanted = [room(20, (t - 7200, t), people[episode], None if thermostat else 1)]
        for step, stage in enumerate(stages):
            wanted.append(room(wanted[-1], t + 900 * np.r_[step, step + 1], people[episode], stage))
        np.testing.assert_allclose(record.physics[:, episode, 0], wanted, atol=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_assertion_is_unsafe_and_an_error_is_quoted(task, kind, caplog):
    members = {"start_bounds": {"position": 0}, "kind": kind}
    furthest = recorded(system_of(task("Servo", **members)), 8).constraint.max((0, 2)) + 0.3
    reach = float(np.median(furthest))
    record = recorded(system_of(task("Servo", parameter_bounds={"reach": reach}, **members)), 8)
    np.testing.assert_array_equal(record.unstable.any(0), furthest > reach)
    assert "counts as unsafe" in caplog.text
    with pytest.raises(epi_lightning.EpiError, match=r"initialise.*It said: .*assertion"):
        system_of(task("Servo", parameter_bounds={"stiffness": -1}, **members))


@pytest.mark.parametrize(("model", "kind"), [("Servo", ME), ("Room", CO)])
def test_training_ends_with_a_certificate(task, model, kind):
    config = task(model, kind=kind)
    assert [it for it in epi_lightning.check(config) if it["level"] == "error"] == []
    epi_lightning.fit(
        config, ["run_dir=run", "iterations=3", "risk=0.3", "evaluation.final_episodes=16"]
    )
    result = epi_lightning.verify("run", search=0, margins=False, jobs=2)
    assert result["certified"], result
