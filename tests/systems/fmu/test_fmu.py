import copy
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import yaml
from scipy.integrate import solve_ivp
from support import advance, barely_trained, manual_code, random_actions, system_of, tiny_fit

import epi_lightning
from epi_lightning.config._load import to_yaml
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.fmu import _pool
from epi_lightning.systems.fmu._transfer import Transfer
from epi_lightning.tasks._settings import load_config

FILE = Path(__file__).with_name("built_fmus.py")
BUILT = runpy.run_path(str(FILE))
build = BUILT["build"]
ME, CO = KINDS = "model_exchange", "co_simulation"
EVERY = [(version, kind) for version in (2, 3) for kind in KINDS]
CLOCK = {"steps": 10, "low": 1, "high": 4}
DRAWN = {"feed": [0.9, 1.1], "swing": 8}


def task(fmu, clock=CLOCK, name=f"{FILE}:Reactor", settings=None, **members):
    own = {"name": name, "arguments": {"fmu": fmu, **members}, "clock": clock}
    return {"task": own | (settings or {})}


def subclass(body):
    """The name of a Reactor with these members."""
    head = f"import runpy\nclass Mine(runpy.run_path({str(FILE)!r})['Reactor']):\n"
    Path("mine.py").write_text(head + "".join(f"    {line}\n" for line in body))
    return "mine.py:Mine"


def recorded(system, count, level=None):
    rng = np.random.default_rng(0)

    def act(observation, dt):
        drawn = random_actions(system, len(dt), rng)
        return torch.from_numpy(drawn * 0.5 if level is None else 0 * drawn + level)

    return record_episodes(system, act, count, rng)


def rates(t, y, coolant, feed=1.0, swing=0.0, switch=False):
    """Of the two states and of the cost."""
    burn = 7.2e10 * np.exp(-8750 / y[1]) * y[0]
    inlet = 350 + swing * np.sin(t / 20) - 30 * (switch and y[1] > 330)
    heating = inlet - y[1] + 5e4 / 239 * burn + 5e4 / 23900 * (coolant - y[1])
    cost = 100 * (y[0] - 0.5) ** 2 + 1e-4 * (coolant - 300) ** 2
    return [(feed - y[0] - burn) / 60, heating / 60, cost]


def require_scipys_episode(record, episode, *parameters, tolerance=1e-4):
    y, times = [*record.physics[0, episode, :2], 0], record.times[:, episode]
    for step, action in enumerate(record.action[:, episode, 0, 0]):
        given = 300 + 50 * action, *parameters
        path = solve_ivp(rates, times[step : step + 2], y, args=given, rtol=1e-9, max_step=0.2).y
        y, hottest = path[:, -1], record.constraint[step, episode, 0] + 353
        np.testing.assert_allclose(record.physics[step + 1, episode, :2], y[:2], rtol=tolerance)
        assert hottest == pytest.approx(path[1].max(), rel=tolerance)
    assert record.cost[episode] == pytest.approx(y[2], rel=tolerance)


@pytest.mark.parametrize(("version", "kind"), EVERY)
def test_episodes_are_those_of_the_equations(version, kind):
    outputs = ["celsius", "jacket.duty", "feed", "time"]
    system = system_of(task(build("a.fmu", version, kind), parameter_bounds=DRAWN, outputs=outputs))
    record, feed = recorded(system, 5), system.state_names.index("feed [mol/L]")
    assert np.ptp(record.physics[0, :, feed]) > 0.05
    for episode in (0, 4):
        require_scipys_episode(record, episode, record.physics[0, episode, feed], 8)
    end, coolant = record.physics[-1], 300 + 50 * record.action[-1, :, 0, 0]
    wanted = [end[:, 1] - 273.15, 5e4 * (end[:, 1] - coolant) / 60, end[:, feed], record.times[-1]]
    np.testing.assert_allclose(system.sense(end)[1][:, 0], np.transpose(wanted), rtol=1e-5)
    assert problem_of(system).offers_dynamics == (kind == ME)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constraint_is_read_between_decisions(kind):
    name = subclass(["def c(self, t, x): return 0.1 - (t - 2).abs() + 0 * x.celsius"])
    record = recorded(system_of(task(build("a.fmu", 3, kind), {"dt": 4, "duration": 8}, name)), 2)
    assert record.violated[0].all() and (record.constraint_at_end < 0).all()


def test_a_computed_variable_has_its_gradient():
    name = subclass(["def l(self, x): return x['jacket.duty'] * x.celsius"])
    known = system_of(task(build("a.fmu", 2, ME), name=name)).known_terms()
    state = torch.tensor([[0.8, 330.0, 5.0]], requires_grad=True)
    action = torch.tensor([[0.2]], requires_grad=True)
    by_state, by_action = torch.autograd.grad(known.cost(state, action).sum(), (state, action))
    np.testing.assert_allclose(by_state, [[0, 5e4 / 60 * (56.85 + 20), 0]], rtol=1e-4)
    assert by_action.item() == pytest.approx(-5e4 / 60 * 50 * 56.85, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("single", [False, True])
def test_a_row_can_be_advanced_again_on_fewer_instances_than_episodes(kind, single, monkeypatch):
    roomy = system_of(task(build("a.fmu", 2, kind), parameter_bounds=DRAWN))
    wanted = recorded(roomy, 6)
    monkeypatch.setattr(_pool, "MOST_COPIES" if single else "MOST_INSTANCES", 3)
    system = system_of(task(build("b.fmu", 2, kind, single=single), parameter_bounds=DRAWN))
    np.testing.assert_array_equal(recorded(system, 6).physics, wanted.physics)
    assert len(system.pools[0].library.instances) == 4
    twin, rows = copy.deepcopy(system), [4, 0, 0, 2]
    system.close()
    for user, step in ((system, 7), (roomy, 0), (twin, 4), (roomy, 7)):
        given = (each[step, rows] for each in (wanted.physics, wanted.action, wanted.dt))
        np.testing.assert_allclose(advance(user, *given).physics, wanted.physics[step + 1, rows])


def test_a_fixed_step_is_the_clocks_tick():
    fmu, only = build("a.fmu", 2, CO, step=0.25), {"only_step": 0.25}
    record = recorded(system_of(task(fmu, parameter_bounds=only)), 3)
    assert len(np.unique(record.dt)) > 5 and not (record.dt % 0.25).any()
    require_scipys_episode(record, 0, tolerance=1e-3)
    with pytest.raises(epi_lightning.EpiError, match=r"only whole steps of 0\.25 s"):
        system_of(task(fmu, {"dt": 0.6}))
    unsaid = build("b.fmu", 3, CO, step=0)
    with pytest.raises(epi_lightning.EpiError, match=r"task\.max_step"):
        system_of(task(unsaid))
    assert system_of(task(unsaid, parameter_bounds=only), "task.max_step=0.25").tick == 0.25


@pytest.mark.parametrize(("version", "kind"), [(2, CO), (3, CO), (3, ME)])
def test_a_failed_step_makes_its_own_episode_unsafe_and_no_other(version, kind, caplog):
    fmu, clock = build("a.fmu", version, kind), {"dt": 2, "duration": 10}
    hottest = recorded(system_of(task(fmu, clock)), 8, 0.2).physics[..., 1].max(0)
    limit = float(np.median(hottest))
    record = recorded(system_of(task(fmu, clock, parameter_bounds={"fails_above": limit})), 8, 0.2)
    np.testing.assert_array_equal(record.unstable.any(0), hottest > limit)
    np.testing.assert_array_equal(record.violated.any(0), hottest > limit)
    assert caplog.text.count("It said: the tank boils") == 1


def test_a_run_of_format_3_keeps_an_fmu_with_events_as_a_co_simulation():
    fmu = build("a.fmu", 2, ME, CO, events=True)
    stored = yaml.safe_load(to_yaml(load_config(task(fmu))))
    assert problem_of(system_of(stored)).offers_dynamics
    del stored["task"]["fmu_with_events"]
    assert not problem_of(system_of(stored | {"version": 3})).offers_dynamics


@pytest.mark.parametrize("version", [2, 3])
def test_a_switch_is_followed_and_a_hysteresis_needs_co_simulation(version):
    fmu = build("a.fmu", version, ME, CO, events=True)
    system = system_of(task(fmu, parameter_bounds={"quirk": BUILT["SWITCH"]}))
    assert problem_of(system).offers_dynamics
    record = recorded(system, 2, 0.5)
    assert record.physics[..., 1].max() > 332
    require_scipys_episode(record, 0, 1, 0, True, tolerance=2e-3)
    for quirk, words in (("HYSTERESIS", "memory"), ("JUMP", "jumps"), ("TIMER", "time events")):
        given = {"parameter_bounds": {"quirk": BUILT[quirk]}}
        with pytest.raises(epi_lightning.EpiError, match=f"{words}.*Set kind = 'co_simulation'"):
            system_of(task(fmu, kind=ME, **given))
        # Random controls do not reach these events in so short an episode.
        assert system_of(task(fmu, {"dt": 1, "duration": 4}, **given)).wiring.model.kind == CO


def test_a_hysteresis_that_only_a_policy_reaches_is_not_scored():
    given = {"parameter_bounds": {"quirk": BUILT["HYSTERESIS"]}}
    system = system_of(task(build("a.fmu", 2, ME, events=True), {"dt": 1, "duration": 2}, **given))
    physics = system.start(2, np.random.default_rng(0))
    physics[:, 1] = 340, 328
    with pytest.raises(epi_lightning.EpiError, match="Export it for Co-Simulation"):
        advance(system, physics, np.zeros((2, 1, 1)), 1)


@pytest.mark.parametrize(
    ("built", "members", "words"),
    [
        ({"platform": "win64"}, {}, "no binary for this platform.*only for win64"),
        ({"shared": True}, {}, "instances share memory"),
        ({}, {"fmu": "absent.fmu"}, "there is no file"),
        ({}, {"fmu": str(FILE)}, "cannot be read as an FMU"),
        ({}, {"kind": ME}, "can be 'co_simulation', not"),
        ({}, {"inputs": {"Coolent": [250, 350]}}, "inputs: .*Did you mean 'coolant'"),
        ({}, {"inputs": {"feed": [0, 1]}}, "no input of a.fmu, whose inputs are: coolant"),
        ({}, {"inputs": {"coolant": [0, 350]}}, "own limits, 200"),
        ({}, {"outputs": ["duty"]}, "Did you mean 'jacket.duty'"),
        ({}, {"outputs": ["note"]}, "of type String"),
        ({}, {"outputs": []}, "outputs of a.fmu are: concentration"),
        ({}, {"start_bounds": {"celsius": [50, 55]}}, "is computed by.*states: concentration"),
        ({}, {"disturbances": {"temperature": 1}}, "disturbances cannot reach.*Model Exchange"),
        ({}, {"disturbances": {"celsius": 1}}, "no continuous state"),
        ({}, {"warm_up": -1}, "0 or more seconds"),
        ({"step": 0.25}, {"warm_up": 0.3}, "warm_up must be whole steps"),
        ({}, {"warm_up_inputs": {"coolant": 300}}, "without a warm_up"),
        ({}, {"warm_up": 9, "parameter_bounds": {"fails_above": 300}}, "warm up.*tank boils"),
        ({}, {"parameter_bounds": {"coolant": 300}}, "already set"),
        ({}, {"parameter_bounds": {"feed": [6, 7]}}, "feed = 6.*It said: the feed is too rich"),
        ({}, {"parameter_bounds": {"quirk": 6, "fails_above": 300}}, "fatal error"),
        ({}, {"sensor_noise": {"celsius": 1}}, "not among the outputs"),
        ({}, {"action_sizes": [1, 1]}, "share out the 1 inputs"),
        ({}, {"settings": {"noise": {"variance": 1}}}, "task.noise"),
        ({}, {"body": "def c(self, x): return x.temprature"}, "Did you mean 'temperature'.*line 3"),
        ({}, {"body": "def c(self, x): return x[:, 1]"}, "by their names"),
        ({}, {"body": "def l(self, x, u): return u"}, "an input is read by its name"),
        ({}, {"body": "def l(self, x): return x.celsius - x.celsius.mean()"}, "mixes the rows"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_files(built, members, words, monkeypatch, tmp_path):
    members = {"fmu": build("a.fmu", 2, CO, **built)} | members
    if body := members.pop("body", None):
        members["name"] = subclass([body])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(epi_lightning.EpiError, match=words):
        system_of(task(**members))
    assert not list(tmp_path.glob("epi_fmu*"))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("epi_lightning.systems.fmu._description.find_spec", lambda name: None)
    with pytest.raises(epi_lightning.EpiError, match=r"\.\[fmu\]"):
        system_of(task("a.fmu"))


@pytest.mark.parametrize(("version", "kind", "quirk"), [(2, ME, 0), (3, CO, 0), (2, CO, 5)])
def test_ten_thousand_resets_leak_nothing(version, kind, quirk):
    fmu, process = build("a.fmu", version, kind), psutil.Process()
    system = system_of(task(fmu, parameter_bounds={"quirk": quirk}))
    rng = np.random.default_rng(0)

    def after(batches):
        for _ in range(batches):
            system.start(50, rng)
        pool, counts = system.pools[0], map(system.wiring.model.variables, ("living", "made"))
        assert pool.initialise(_pool.SPARE, np.empty(0))
        living, made = pool.read(_pool.SPARE, Transfer(pool.model, [it.item() for it in counts]))
        return living, process.num_fds(), made, process.memory_info().rss

    before, later = after(10), after(200)
    assert later[:2] == before[:2] and later[3] - before[3] < 2**20
    assert later[2] - before[2] == (10_001 if quirk == BUILT["NO_RESET"] else 0)


def test_agents_see_their_outputs_with_the_sensors_errors():
    members = {"outputs": ["celsius", "concentration"], "sees": [["concentration", "celsius"]]}
    system = system_of(task(build("a.fmu", 2, ME), sensor_noise={"celsius": 2}, **members))
    state, seen = system.sense(system.start(400, np.random.default_rng(0)))
    torch.testing.assert_close(seen[:, 0, 0], state[:, 0])
    assert (seen[:, 0, 1] + 273.15 - state[:, 1]).std() == pytest.approx(2, rel=0.15)
    assert problem_of(system).observation_names == ("concentration [mol/L]", "celsius [degC]")


def test_the_manuals_class_exports_its_units_without_opening_the_fmu():
    build("reactor.fmu", 3, CO)
    Path("plant.py").write_text(manual_code("fmu.md")[0])
    tiny_fit({"task": {"name": "plant.py:Reactor", "clock": CLOCK}}, "run_dir=run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "fmpy", None)
        Path("reactor.fmu").unlink()
        assert epi_lightning.load_policy("run")(torch.ones(1, 1, 2), torch.ones(1)).isfinite()
        epi_lightning.export("run", "policy.c", allow_unsafe=True)
    header = Path("policy.h").read_text()
    assert '"temperature [K]"' in header and '"coolant [K]", from 250 to 350' in header
    with pytest.raises(epi_lightning.EpiError, match="there is no file"):
        epi_lightning.evaluate("run")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "step"), [(ME, None), (CO, None), (CO, 0.25)])
def test_every_verb_takes_an_installed_fmu(kind, step, caplog):
    name = subclass(
        [
            "def l(self, x, u_prev): return x.celsius + (x.coolant - u_prev.coolant) ** 2",
            "def c(self, x): return {'hot': x.celsius - 400, 'duty': x['jacket.duty'] - 1e6}",
            # Half the long runs get so hot, and so many failures would withhold the certificate.
            "def succeeded(self, x): return x.celsius > 70",
            "def terminated(self, x): return x.celsius > 300",
        ]
    )
    members = {"parameter_bounds": DRAWN, "sensor_noise": {"temperature": 0.1}}
    installed = {"delay": [0.25, 0.5], "actuator_gain": [0.99, 1.01]}
    clock = {"steps": 6, "low": 1, "high": 2, "endless": kind == CO, "announced": False}
    config = task(build("a.fmu", 3, kind, step=step), clock, name, installed, **members)
    assert [it for it in epi_lightning.check(config) if it["level"] == "error"] == []
    barely_trained(config, "run_dir=run", "task.clock.steps=6")
    assert tiny_fit(None, "iterations=4", "task.clock.steps=6", ckpt_path="run")["iteration"] == 4
    assert epi_lightning.evaluate("run", episodes=8)["unstable_episodes"] == 0
    result = epi_lightning.verify("run", risk=0.3, search=0, margins=kind == CO, jobs=2)
    assert result["certified"], result
    epi_lightning.render("run", "run.png", episodes=2)
    assert Path("run.png").stat().st_size
