"""Every verb that runs a policy, with a memory and on the plant as it is installed."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from support import barely_trained, tiny_fit

import epi_lightning as epi
from epi_lightning.certificate._bound import Plan
from epi_lightning.certificate._counts import count_violations
from epi_lightning.cli._verify import describe
from epi_lightning.systems.ode._task import ODE
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification._advice import with_advice
from epi_lightning.verification.search._subsets import Search
from epi_lightning.verification.trials._ladders import planned_margins
from epi_lightning.verification.trials._margins import measure_margins
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

PLANTS = Path(__file__).with_name("installed_plants.py")
ALONE = {"search": 0, "margins": False, "jobs": 1}
TWO_SECONDS = {"task.clock.intervals": [1.0, 1.0]}


def fitted(task, folder, *overrides):
    clock = "task.clock.low=0.05", "task.clock.high=0.15", "task.clock.steps=4"
    run = barely_trained({"task": task}, *clock, *overrides, f"run_dir={folder / 'run'}")
    return run["run_dir"]


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    return fitted({"name": f"{PLANTS}:Tank"}, tmp_path_factory.mktemp("tank"))


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    task = {"name": f"{PLANTS}:Everything", "delay": [0, 0.25], "actuator_gain": [0.8, 1.2]}
    task |= {"clock": {"announced": False}, "noise": {"variance": 1e-4}}
    return fitted(task, tmp_path_factory.mktemp("everything"), "algorithm.memory=true")


def under(checkpoint, changes, policy):
    subject = Subject(Checkpoint.open(checkpoint), changes)
    subject.policy = policy
    return Workers(subject, 1)


def fill_then_stop(seen, dt):
    """With a reach of 2, x ends at 4 * gain * (1 + delay)."""
    return torch.where(seen > 0, -1.0, 1.0)


def test_the_count_of_violations_is_that_of_uniform_delays_and_gains(tank):
    changes = {"task.delay": [0, 1], "task.actuator_gain": [0.5, 1]}
    with under(tank, changes | TWO_SECONDS | {"task.arguments.brim": 7}, fill_then_stop) as workers:
        found, _ = count_violations(workers, Plan.of(0.01, 0.95, 6000))
    # gain * (1 + delay) > 1.75, over a box of area 0.5. Harsh draws would give three times as many.
    risk = (0.25 - 1.75 * np.log(2 / 1.75)) / 0.5
    assert scipy.stats.binomtest(found["violations"], 6000, risk).pvalue > 0.01


@pytest.mark.slow
def test_the_search_finds_a_rare_gain_and_the_replay_has_it():
    tank = fitted({"name": f"{PLANTS}:Tank", "arguments": {"reach": 1e-12}}, Path())
    changes = {"task.actuator_gain": [0.5, 1.5]} | TWO_SECONDS
    changes |= {"task.arguments.brim": 4 * (1.5 - 1e-5)}
    result = epi.verify(tank, changes, risk=0.01, **ALONE | {"search": 3000})
    worst, text = result["worst_case"], describe(result)
    assert result["certified"] and worst["violated"] and worst["actuator_gain"][0] > 1.5 - 1e-5
    level = epi.rollout(tank, replay=worst["file"])["state"][0, 1, 0]
    assert level == pytest.approx(2 * worst["actuator_gain"][0], rel=1e-9)
    assert "at once, with a gain of 0.5 to 1.5" in text and "It drew gains of 1.5" in text
    assert "average" in text
    fixed = epi.rollout(tank, {"task.actuator_gain": 0.25}, replay=worst["file"])
    assert fixed["state"][0, 1, 0] == pytest.approx(0.5)


def test_the_finer_run_keeps_the_gains_that_came_nearest(tank):
    changes = {"task.actuator_gain": [0.5, 1.5]} | TWO_SECONDS
    with under(tank, changes, fill_then_stop) as workers:
        found, kept = count_violations(workers, Plan.of(0.01, 0.95, 600))
    assert kept.worst[:, 0] == pytest.approx(4 * (0.5 + kept.scenarios.actuators[:, 1]) - 9)
    assert kept.worst.max() == -found["constraints"][0]["least_clearance"]


def test_the_new_margins_match_closed_forms_and_thin_ones_name_their_keys(tank):
    def margins(changes, policy):
        with under(tank, changes, policy) as workers:
            found = measure_margins(workers, planned_margins(workers.shared, []), 0)
        return {it["name"]: with_advice(it, workers.shared) for it in found}

    changes = TWO_SECONDS | {"task.arguments.brim": 4 * 1.1 * 1.03}
    found = margins(changes | {"task.delay": [0, 0.1]}, fill_then_stop)
    delay, gain = found["actuation_delay"], found["actuator_gain"]
    assert delay["nominal"] == 0.1 and delay["tolerated"] < 0.133 < delay["violates_at"] < 0.14
    assert 0.02 < gain["tolerated"] < gain["violates_at"] <= 0.05 and gain["violates_at"] > 0.03
    assert "task.delay=[0,0.25], and with algorithm.memory=true" in delay["advice"]
    assert "task.actuator_gain=[0.95,1.05]" in gain["advice"]
    assert found["long_run"]["tolerated"] == 10 and found["unannounced_clock"]["tolerated"] == 1
    assert not found["long_run"]["advice"] and not found["unannounced_clock"]["advice"]

    # It adds 1 in each interval, so it overflows in the fourth episode. Told wrongly, it adds 5.25.
    changes = {"task.clock.intervals": [0.25, 1.0, 0.25, 1.0]}
    changes |= {"task.arguments.brim": 4.5}
    found = margins(changes, lambda seen, dt: (0.5 / dt - 1)[:, None, None])
    assert "task.clock.announced=false" in found["unannounced_clock"]["advice"]
    found = margins(
        changes | {"task.arguments.brim": 12.5}, lambda _, dt: 0.5 / dt.view(-1, 1, 1) - 1
    )
    assert (found["long_run"]["tolerated"], found["long_run"]["violates_at"]) == (3, 4)
    assert "4 episodes' time. Train with task.clock.endless=true" in found["long_run"]["advice"]


def test_a_length_that_the_clock_does_not_read_is_refused(tank):
    with pytest.raises(epi.EpiError, match=r"task\.clock\.duration has no effect"):
        epi.verify(tank, ["task.clock.duration=300"], risk=0.5, **ALONE)
    with pytest.raises(epi.EpiError, match="no number that this task reads"):
        epi.verify(tank, vary="task.clock.duration")


@pytest.mark.parametrize("compiled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_worst_case_has_the_same_noise_alone_as_in_its_batch(everything, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(ODE, "plant", lambda self: None)
    with Workers(subject := Subject(Checkpoint.open(everything), ()), 1) as workers:
        found = (search := Search(workers, 500, 0)).run()
        alone = search.worst.run(subject.system, subject.policy).constraint.max((0, 1))
    assert np.isclose(-alone, found["least_clearances"], rtol=0, atol=1e-6).any()
    pieces = {place[1] for place in search.worst.noise.longest}
    assert search.worst.normals.any() if compiled else len(pieces) > 2


@pytest.mark.slow
def test_every_verb_takes_a_policy_with_a_memory(everything, caplog):
    one, two = (
        epi.verify(everything, risk=0.1, search=500 * (jobs == 1), margins=jobs == 1, jobs=jobs)
        for jobs in (2, 1)
    )
    assert (
        one["certified"] and one["constraints"] == two["constraints"] and one["finer"]["episodes"]
    )
    assert one["installation"]["delay"] == [0, 0.25] and "is not told" in one["covers"]
    assert [it["name"] for it in two["margins"]][3:] == ["actuator_gain", "unannounced_clock"]
    assert not any("cannot be run" in it["note"] for it in two["margins"])
    worst = two["worst_case"]
    episode = epi.rollout(everything, replay=worst["file"])
    index = ["power", "goal"].index(worst["constraint"])
    assert episode["constraint"][..., index].max() == -worst["clearance"]
    assert epi.render(everything, "worst.png", replay=worst["file"]).stat().st_size
    assert "differs" not in caplog.text and json.loads(Path(worst["file"]).read_text())["normals"]

    episodes = epi.rollout(everything, episodes=5)
    cost = (episodes["cost_rate"] * episodes["dt"]).sum(1).mean()
    assert epi.evaluate(everything, episodes=5)["cost"] == pytest.approx(cost)
    page = Path(epi.report([everything], "report")).read_text()
    assert "0 to 0.25 s late" in page and "Trajectories:" in page


@pytest.mark.slow
def test_a_final_constraint_is_counted_and_timed_at_the_end(everything):
    changes = {"task.arguments.goal": 0.7, "task.clock.intervals": [0.1] * 3}
    result = epi.verify(everything, changes, episodes=50, output="out", **ALONE)
    power, goal = result["constraints"]
    assert 0 == power["violations"] < goal["violations"] == result["violations"] < 50
    metrics = epi.evaluate(everything, changes | {"task.arguments.goal": 9}, episodes=5)
    assert metrics["constraints"][1]["worst_time"] == pytest.approx(0.25)


@pytest.mark.slow
def test_a_rollout_is_what_the_loaded_policy_does_with_its_memory():
    keys = "algorithm.memory=true", "task.clock.announced=false", "task.delay=0.02"
    run = tiny_fit("oscillator", *keys, "iterations=1")["checkpoint"]
    episodes, policy, memory = epi.rollout(run, episodes=3), epi.load_policy(run), None
    system, told = Subject(Checkpoint.open(run), ()).system, np.full(3, 2.5 / 12)
    for step in range(12):
        action, memory = policy.step(system.sense(episodes["state"][:, step])[1], told, memory)
        assert action.numpy() == pytest.approx(episodes["action"][:, step], abs=1e-6)
        told = episodes["dt"][:, step]
