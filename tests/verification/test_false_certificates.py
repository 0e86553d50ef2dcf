"""No unsafe system is certified, and its safe twin is."""

import itertools
import logging
import shutil
from pathlib import Path

import device_loop
import numpy as np
import psutil
import pytest
import scipy.stats
import torch
from exported import Library, lively, needs_a_compiler
from support import barely_trained, system_of, tiny_fit

import epi_lightning
from epi_lightning.certificate._candidate import seeded_system
from epi_lightning.systems.ode._task import ODE
from epi_lightning.verification._result import certificate_sentences

HAZARDS = Path(__file__).with_name("hazards.py")
HEAT = {"info": "heat"}
TASKS = {
    "ode": {"name": f"{HAZARDS}:Cart"},
    "team": {"name": "team", "system": f"{HAZARDS}:Convoy", "agents": 2, "seconds_per_metre": None},
    "mjcf": {"name": f"{HAZARDS}:Slider"},
    "environment": {"name": "environment", "env": f"{HAZARDS}:heater", "constraint": HEAT},
}
SOURCES = ("numpy", "legacy", "random", "torch", "module", "global", "lazy")
WRAPPERS = ("limit", "buried", "spec", "stale spec", "vector", "listed", "listed at once", "zoo")


def fitted(task, folder):
    own = task if task["name"] == "environment" else task | {"clock": {"kind": "fixed", "dt": 0.5}}
    short = ["task.clock.duration=1"] * (own is not task)
    config = {"task": own, "physics_threads": 1}
    return tiny_fit(config, "iterations=1", *short, f"run_dir={folder}")["checkpoint"]


def verified(checkpoint, changes=(), **options):
    options = {"risk": 0.1, "search": 0, "margins": False, "jobs": 1} | options
    return epi_lightning.verify(checkpoint, changes, **options)


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    runs = {}

    def run(kind, arguments, changes=None, **options):
        if kind not in runs:
            runs[kind] = fitted(TASKS[kind], tmp_path_factory.mktemp(kind) / "run")
        own = {f"task.arguments.{name}": value for name, value in arguments.items()}
        return verified(runs[kind], own | (changes or {}), **options)

    return run


def random_clock(rng):
    """It lasts at least 1 s."""
    clocks = [
        {"kind": "fixed", "dt": float(rng.choice([0.4, 1.0])), "duration": 1.0},
        {"kind": "list", "intervals": rng.uniform(0.5, 0.7, 2).tolist()},
        {"kind": "uniform", "steps": 2, "low": 0.5, "high": 0.6},
        {"kind": "irregular", "steps": 2, "low": 0.1, "duration": 1.0},
    ]
    return {f"task.clock.{key}": value for key, value in clocks[rng.integers(4)].items()}


WALLS = [
    ("ode", "state", 1e-5),
    ("ode", "time", 1e-5),
    ("ode", "pulse", 2e-4),
    ("team", "time", 3e-4),
    ("mjcf", "state", 1e-3),
    ("mjcf", "time", 1e-3),
]
QUICK = {"ode time step", "ode pulse step", "mjcf time step"}


@pytest.mark.parametrize(
    ("kind", "over", "thinnest", "shape"),
    [
        pytest.param(
            *wall, it, marks=[pytest.mark.slow] * (f"{wall[0]} {wall[1]} {it}" not in QUICK)
        )
        for wall in WALLS
        for it in ("step", "bump")
    ],
)
def test_a_thin_wall_is_never_certified_and_a_low_one_is(check, kind, over, thinnest, shape):
    rng = np.random.default_rng(list(f"{kind} {over} {shape}".encode()))
    wall = {"at": rng.uniform(0.1, 0.9), "width": thinnest * rng.uniform(1, 3), "shape": shape}
    wall |= {"over": over, "offset": float(rng.choice([0, 101325, -3e7]))}
    clock = random_clock(rng)
    unsafe, safe = (check(kind, wall | {"height": height}, clock) for height in (3.0, 0.9))
    assert not unsafe["certified"] and "Certified" not in " ".join(certificate_sentences(unsafe))
    assert unsafe["violations"] or unsafe["finer"]["disagreements"]
    assert safe["certified"] and safe["finer"]["episodes"] and safe["episode_seconds"][0] > 0.999


MIXINS = ("ControlInC", "FinalConstraint", "EarlyEnd")
FEATURES = (
    *("agents", "units", "rates", "initial", "sensors", "disturbance", "parameter", "pulse"),
    *("delay", "gain", "jitter", "unannounced", "endless", "memory", *MIXINS),
)
# Each feature is in another four of seven cases, so any two meet, and each is without the other.
_CASES_OF = dict(zip(FEATURES, list(itertools.combinations(range(7), 4))[::2], strict=False))
COMBINATIONS = [[it for it in FEATURES if case in _CASES_OF[it]] for case in range(7)]


@needs_a_compiler
@pytest.mark.slow
@pytest.mark.parametrize("case", range(9))
def test_verify_finds_the_risk_that_the_compiled_c_has_in_a_loop_of_its_own(case, monkeypatch):
    features, rng = [*COMBINATIONS, FEATURES, ()][case], np.random.default_rng(case)
    endless = "endless" in features  # which has no end to constrain
    if endless and features is not FEATURES:
        # Long runs in fine steps are slow, and the case with every feature takes them.
        monkeypatch.setattr(ODE, "finer", lambda self: self)
        monkeypatch.setattr("epi_lightning.certificate._finer._STEPS", 1)
    features = [it for it in features if not (endless and it == "FinalConstraint")]
    pulse_at = float(rng.uniform(0.1, 0.4) + 6 * endless) if "pulse" in features else -1.0
    bases = ", ".join([*(it for it in MIXINS if it in features), "Tanks"])

    def write_plant(limit):
        Path("plant.py").write_text(f"{HAZARDS.read_text()}\nclass Plant({bases}): {limit = }")

    low, high = device_loop.JITTER if "jitter" in features else [device_loop.MEAN_DT] * 2
    clock = {"kind": "uniform", "low": low, "high": high}
    task = {
        "name": "plant.py:Plant",
        "arguments": {"features": features, "pulse_at": pulse_at},
        "clock": clock | {"endless": endless, "announced": "unannounced" not in features},
        "delay": list(device_loop.DELAY) if "delay" in features else 0,
        "actuator_gain": list(device_loop.GAIN) if "gain" in features else 1,
    }
    write_plant(1e3)
    settings = f"task.clock.steps={device_loop.STEPS}", f"algorithm.memory={'memory' in features}"
    torch.manual_seed(case)
    size = 0.15 if endless else 0.35  # a feedback stronger than the leak might never settle
    run = lively(barely_trained({"task": task}, *settings)["checkpoint"], size=size)
    library, count = Library(epi_lightning.export(run, "it.c")), 300
    peaks = np.array([device_loop.peak(library, features, pulse_at, rng) for _ in range(count)])

    write_plant(float(3 * peaks.max()))
    safe, source = verified(run), Path("it.c").read_text()
    assert safe["certified"], safe["caveats"]
    assert ("acts from the start" in safe["covers"]) == (
        "delay" in features and "initial" not in features
    )
    assert epi_lightning.export(run, "it.c").read_text() == source
    assert "IT_CERTIFIED 1" in Path("it.h").read_text()

    write_plant(limit := float(np.quantile(peaks, 0.7)))
    unsafe = verified(run, episodes=count)
    table = [[it, count - it] for it in (unsafe["violations"], (peaks > limit).sum())]
    assert not unsafe["certified"] and scipy.stats.fisher_exact(table).pvalue > 1e-3, table
    with pytest.raises(epi_lightning.EpiError, match="allow_unsafe"):
        epi_lightning.export(run, "it.c")


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_clock_lasts_as_long_as_the_environment(wrapper):
    task = TASKS["environment"] | {"arguments": {"wrapper": wrapper, "steps": 230}}
    assert system_of({"task": task}).config.clock.episode_steps == 230


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_violation_in_the_last_step_is_seen_through_any_wrapper(check, wrapper):
    unsafe, safe = (check("environment", {"wrapper": wrapper, "late": late}) for late in (2, 3))
    assert unsafe["violations"] == unsafe["episodes"] and not unsafe["certified"]
    assert not safe["caveats"] and safe["certified"] and safe["episode_seconds"] == [2, 2]


@pytest.mark.slow
def test_a_default_clock_that_is_shorter_than_the_environment_is_not_certified():
    arguments = {"wrapper": "unnamed", "steps": 230, "late": 220}
    run = fitted(TASKS["environment"] | {"arguments": arguments, "training_steps": 2}, "run")
    hidden = verified(run, risk=0.5)
    assert not hidden["violations"] and not hidden["certified"]
    assert "task.clock.duration=230" in hidden["withheld"][0]
    chosen = verified(run, {"task.clock.duration": 9, "task.arguments.wrapper": "limit"}, risk=0.5)
    assert chosen["certified"] and "episodes of 9 s" in chosen["covers"]
    assert "last 230 s" in chosen["caveats"][0]


@pytest.mark.slow
def test_a_default_clock_that_ends_episodes_before_their_event_is_not_certified():
    own = {"env": f"{HAZARDS}:Errand", "arguments": {"far": 0.2, "late": 220}, "training_steps": 2}
    run = fitted(TASKS["environment"] | own, "run")
    cut = verified(run)
    assert not cut["violations"] and not cut["certified"] and "by an event" in cut["withheld"][0]
    assert verified(run, {"task.arguments.far": 0})["certified"]
    generous = {"task.clock.duration": 1000}
    assert verified(run, generous)["violations"]
    assert verified(run, generous | {"task.arguments.late": 231})["certified"]


@pytest.mark.parametrize("flag", ["bool", "numpy", "int", "float", "byte"])
def test_a_flag_that_is_raised_is_never_certified(check, flag):
    def certified(late, **constraint):
        changes = {f"task.constraint.{key}": value for key, value in constraint.items()}
        try:
            result = check("environment", {"flag": flag, "late": late}, changes, risk=0.3)
        except epi_lightning.EpiError as refusal:
            assert "task.constraint.limit" in str(refusal)
            return False
        return result["certified"]

    assert not certified(2, info="fine", safe="above")
    assert not certified(2, info="failed", limit=1)
    if flag == "int":
        assert not certified(2, info="fine", safe="above", indicator=True)
        assert not certified(2, info=None, norm=["heat"], safe="above")
        assert certified(3, info="failed") and certified(3, info="fine", safe="above", limit=0.5)
    assert certified(3, info="fine", safe="above") == (flag in ("bool", "numpy"))


@pytest.mark.parametrize("source", SOURCES)
def test_copies_of_an_environment_have_noise_of_their_own(check, source):
    arguments = {"source": source, "chance": 1 - 0.7**0.5}
    one = check("environment", arguments, episodes=200)
    assert not one["withheld"]
    if source == "global":
        assert one == check("environment", arguments, episodes=200, jobs=2)
    assert scipy.stats.binomtest(one["violations"], 200, 0.3).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "source"), list(zip(["ode", "team", "mjcf"] * 3, SOURCES, strict=False))
)
def test_a_seed_decides_the_noise_of_a_users_class(check, kind, source):
    """Were it not seeded, each would go on from wherever building the task had left it."""
    system = system_of({"task": TASKS[kind] | {"arguments": {"source": source}}})
    draws = []
    for seed in (1, 2, 1):
        with seeded_system(system, seed):
            draws.append(system.user.noise.one())
    assert draws[0] == draws[2] != draws[1]


@pytest.mark.parametrize(
    ("kind", "noise", "words"),
    [
        ("ode", {"batch": "shared"}, "share a random draw"),
        ("ode", {"batch": "shared", "source": "hidden"}, "share a random draw"),
        ("team", {"batch": "shared", "source": "torch"}, "share a random draw"),
        ("mjcf", {"batch": "shared", "source": "global"}, "share a random draw"),
        ("environment", {"batch": "restarted"}, "one fixed seed"),
        ("environment", {"batch": "built"}, "made differently"),
        ("environment", {"source": "hidden"}, "into the next"),
        ("environment", {"lasts": 40}, "into the next"),
    ],
)
def test_dependent_episodes_are_not_certified(check, kind, noise, words):
    result = check(kind, {"source": "numpy"} | noise, risk=0.5)
    assert not result["violations"] and not result["certified"] and words in result["withheld"][0]


def test_fit_spends_one_batch_on_episodes_that_are_not_independent():
    own = TASKS["environment"] | {"arguments": {"source": "hidden"}}
    summary = tiny_fit({"task": own}, "risk=1e-3", "physics_threads=1")
    assert [it["episodes"] for it in summary["tests"]] == [100]
    assert "into the next" in summary["certificate"]["withheld"][0]


def test_noise_that_each_start_seeds_again_is_refused(check):
    with pytest.raises(epi_lightning.EpiError, match="keeps state"):
        check("ode", {"source": "numpy", "batch": "restarted"})


@pytest.mark.parametrize("kind", TASKS)
def test_independent_noise_is_certified_unless_an_integrator_must_follow_it(check, kind):
    failed = [
        name for name, it in check(kind, {"source": "numpy"}, risk=0.5)["clauses"].items() if not it
    ]
    assert failed == ["resolved"] * (kind == "ode")


def test_shared_noise_is_found_behind_drawn_delays_and_gains(check):
    installed = {"task.delay": [0, 0.4], "task.actuator_gain": [0.5, 1.5]}
    result = check("ode", {"source": "hidden", "batch": "shared"}, installed, risk=0.5)
    assert "share a random draw" in result["withheld"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "delay"), [("mjcf", [0, 0.6]), ("team", 0.1), ("environment", 1)])
def test_every_kind_is_verified_as_installed_and_has_its_margins(check, kind, delay):
    most = 1 if kind == "environment" else 1.1  # which would clip a greater gain
    installed = {"task.delay": delay, "task.actuator_gain": [0.9, most]}
    result = check(kind, {}, installed, risk=0.5, margins=True, search=500)
    names = [margin["name"] for margin in result["margins"]]
    assert result["certified"] and f"s late, with a gain of 0.9 to {most}" in result["covers"]
    assert "actuator_gain" in names and ("long_run" in names) == (kind != "environment")
    assert not any(margin["note"] or margin["violates_at"] for margin in result["margins"])
    assert 0.9 <= result["worst_case"]["actuator_gain"][0] <= most


def test_noise_that_no_seed_reaches_is_drawn_in_one_process(check):
    result = check("mjcf", {"source": "hidden"}, risk=0.5, jobs=2)
    assert result["certified"] and "one core" in result["caveats"][0]


def test_a_certificate_repeats_warnings_even_if_they_are_silenced(caplog):
    shutil.copy(HAZARDS, "edited.py")
    run = fitted({"name": "edited.py:Cart", "arguments": {"height": 0}}, "run")
    Path("edited.py").write_text(HAZARDS.read_text() + "\nEDITED = True\n")
    with caplog.at_level(logging.ERROR, "epi_lightning"):
        result = verified(run, risk=0.5)
    text = " ".join(certificate_sentences(result))
    assert result["certified"] and result["never_varied"] == ["c"]
    assert "edited.py has changed" in text and "'c' never varied" in text and "of 1 s" in text


@pytest.mark.slow
def test_an_environments_own_processes_end_with_each_verb():
    Path("parent.py").write_text(
        "import runpy, subprocess\n"
        f"class Parent(runpy.run_path({str(HAZARDS)!r})['Heater']):\n"
        "    def __init__(self):\n"
        "        super().__init__(ends=2)\n"
        "        self.child = subprocess.Popen(['sleep', '30'])\n"
        "        with open('pids', 'a') as file: print(self.child.pid, file=file)\n"
        "    def close(self): self.child.terminate(); self.child.wait()\n"
    )
    run = fitted(TASKS["environment"] | {"env": "parent.py:Parent"}, "run")
    epi_lightning.evaluate(run, {"physics_threads": 2}, episodes=4)
    verified(run, risk=0.5, jobs=2)
    pids = list(map(int, Path("pids").read_text().split()))
    assert len(pids) > 12 and not any(map(psutil.pid_exists, pids))
