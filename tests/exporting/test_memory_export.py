"""Exports of policies that have a memory, against `policy.step` over whole episodes."""

import re
import subprocess

import numpy as np
import pytest
import torch
from exported import Library, export, floats, graph, lively, needs_a_compiler
from support import barely_trained, tiny_build

import epi_lightning
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

pytestmark = needs_a_compiler

LOW, HIGH = np.array([250, -1, 0]), np.array([350, 2, 5])
SEEN, USED = [0, 3, 4, 5], [0, 2, 3]  # of the team's padded observations and actions
INSTALLED = ["task.delay=[0, 0.02]", "task.actuator_gain=[0.99, 1.02]", "task.clock.endless=true"]


class Free(epi_lightning.ODESystem):
    action_sizes, sees = (1, 2), [(0,), (2, 1, 0)]
    control_bounds = list(zip(LOW.tolist(), HIGH.tolist(), strict=True))
    start_bounds = [(-1, 1), (0, 1), (-1, 0)]
    state_names, sensor_noise = ("level */", "flow", "heat"), {"level */": 0.125}

    def f(self, x, u):
        return [(u[:, 0] - 300) / 50 - x[:, 0], u[:, 1] - x[:, 1], u[:, 2] - 2.5]

    def l(self, x, u):
        return x.square().sum(-1)

    def c(self, x):
        return x[:, 0] - 2


class Slewed(Free):
    control_rate_bounds, initial_control = [(-30, 60), None, (-2, 1)], (260, 0, 4)


class Slower(Free):
    control_rate_bounds, initial_control = [(-3, 3), None, (-2, 1)], (280, 0, 4)


KINDS = {
    "memory": (Free, "algorithm.memory=true"),
    "rates": (Slewed,),
    "both": (Slewed, "algorithm.memory=true", "task.clock.announced=false", *INSTALLED),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remembering")
    summaries = {
        kind: barely_trained({"task": {"name": system}}, *rest, f"run_dir={folder / kind}")
        for kind, (system, *rest) in KINDS.items()
    }
    return {kind: summary["checkpoint"] for kind, summary in summaries.items()}


def episodes(checkpoint):
    """Observations, dt, actions and the last memory of three episodes, time first."""
    policy, steps, memory = epi_lightning.load_policy(checkpoint), [], None

    def act(observation, dt):
        nonlocal memory
        dt = dt * (len(steps) != 5)  # two decisions at one instant do not start an episode
        action, memory = policy.step(observation, dt, memory)
        steps.append((observation, dt, action))
        return action

    system = open_task(Checkpoint.open(checkpoint), ["task.clock.steps=40"])[1]
    evaluation_episodes(system, act, 3, 0)
    observation, dt, action = (floats(torch.stack(it)) for it in zip(*steps, strict=True))
    assert action.std(0).reshape(3, 4)[:, USED].mean() > 0.05
    return observation, dt, action, memory.numpy()


def run_in_c(library, function, observation, dt):
    """[steps, episodes, controls], with one state that is reset between the episodes."""
    state, control = library.array("MEMORY"), library.array("CONTROLS")
    found = np.zeros((*dt.shape, len(control)))
    for episode, step in np.ndindex(dt.shape[::-1]):
        if step == 0:
            library("reset", state)
        given = floats(observation[step, episode]), dt[step, episode]
        found[step, episode] = np.nan if library(function, state, *given, control) else control
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_c_steps_as_the_policy_does(runs, kind, monkeypatch):
    checkpoint = lively(runs[kind])
    observation, dt, action, _ = episodes(checkpoint)
    monkeypatch.delattr("epi_lightning.tasks._registry.import_class")
    team = Library(export(checkpoint, "team.c"))
    seen, wanted = observation.reshape(40, 3, 6)[..., SEEN], action.reshape(40, 3, 4)[..., USED]
    assert abs(run_in_c(team, "step_action", seen, dt) - wanted).max() < 1e-5
    control = run_in_c(team, "step", seen, dt)
    assert abs(2 * (control - LOW) / (HIGH - LOW) - 1 - wanted).max() < 1e-5
    for agent, (sees, acts) in enumerate([(slice(1), slice(1)), (slice(1, 4), slice(1, 3))]):
        alone = Library(export(checkpoint, f"one{agent}.c", agent=agent))
        found = run_in_c(alone, "step_action", seen[..., sees], dt)
        assert abs(found - wanted[..., acts]).max() < 1e-5
    symbols = subprocess.check_output(["nm", team.path], text=True)
    assert "alloc" not in symbols and "team_control" not in symbols


@pytest.mark.parametrize("kind", ["rates", "both"])
def test_c_keeps_the_rates_whatever_it_is_shown(runs, kind):
    rng, library = (
        np.random.default_rng(0),
        Library(export(lively(runs[kind]), "a.c")),
    )
    dt = floats(rng.uniform(0.01, 0.2, (200, 1)))
    control = run_in_c(library, "step", 100 * rng.standard_normal((200, 1, 4)), dt)[:, 0]
    elapsed = dt if kind == "both" else np.vstack([dt[:1], dt[:-1]])
    rates = np.diff(control, axis=0, prepend=[Slewed.initial_control]) / elapsed
    assert rates.min(0)[[0, 2]] == pytest.approx([-30, -2], rel=1e-3)
    assert rates.max(0)[[0, 2]] == pytest.approx([60, 1], rel=1e-3)
    assert abs(rates[:, 1]).max() > 10


def stepper(checkpoint, form):
    """From flat observations [steps, episodes, 4] and dt to actions, with NaN where it refuses."""
    if form == "c":
        library = Library(export(checkpoint, "it.c"))
    elif form == "python":
        call = epi_lightning.load_policy(checkpoint).step
    else:
        call = graph(export(checkpoint, f"it.{form}"))[0]

    def run(seen, dt):
        if form == "c":
            return run_in_c(library, "step_action", seen, dt)
        padded, actions = np.zeros((*dt.shape, 6), dtype=np.float32), []
        padded[..., SEEN] = seen
        memory = epi_lightning.load_policy(checkpoint).blank_memory(dt.shape[1])
        for observation, interval in zip(padded, dt, strict=True):
            action, memory = call(observation.reshape(-1, 2, 3), interval, memory)
            actions.append(np.asarray(action).reshape(-1, 4)[:, USED])
        return np.array(actions)

    return run


REFUSED = [(np.nan, 0.1), (np.inf, 0.1), (-np.inf, 0.1), (0, -0.1), (0, np.nan), (0, np.inf)]
WILD = [(999, 0.1), (65535, 0.1), (-1e30, 0.1), (3e38, 0.1), (0, 1e6), (0, 0)]


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *((kind, "c") for kind in KINDS),
        ("both", "pt2"),
        pytest.param("memory", "onnx", marks=pytest.mark.slow),
        pytest.param("rates", "onnx", marks=pytest.mark.slow),
    ],
)
def test_every_form_recovers_alike_from_bad_readings(runs, kind, form):
    """Episode 0 is sound. Each other has a bad sixth decision, or twenty, or a bad first one."""
    faults = [(when, *it) for when in (5, slice(5, 25), 0) for it in REFUSED + WILD]
    seen = floats(np.tile([0.1, -0.4, 0.5, 0.1], (105, 1 + len(faults), 1)))
    dt = floats(np.full(seen.shape[:2], 0.1))
    refused = np.zeros(dt.shape, dtype=bool)
    for episode, (when, reading, interval) in enumerate(faults, 1):
        seen[when, episode, 2], dt[when, episode] = reading, interval
        refused[when, episode] = (reading, interval) in REFUSED
    checkpoint = lively(runs[kind], size=0.15)
    wanted, found = (stepper(checkpoint, it)(seen, dt) for it in ("python", form))
    np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert (np.isnan(found) == refused[..., None]).all()
    assert np.nanmax(abs(found[5] - found[5, 0])) > 0.05 > 5 * abs(found[-1] - found[-1, 0]).max()
    np.testing.assert_array_equal(found[6:, 1], found[5:-1, 0])  # as if it had not been asked
    if kind == "memory":  # with no rate to keep, twenty glitches leave no trace
        glitched = 1 + faults.index((slice(5, 25), -1e30, 0.1))
        np.testing.assert_array_equal(found[25:, glitched, 1:], found[5:-20, 0, 1:])


def test_weights_from_a_run_with_other_rates_keep_the_new_ones(runs):
    policy = tiny_build({"task": {"name": Slower}}, f"init_from={lively(runs['rates'])}")[0].policy
    seen, dt = 100 * torch.randn(50, 2, 3), torch.full((50,), 0.1)
    coolant = 300 + 50 * policy.step(seen, dt)[0][:, 0, 0].detach().numpy()
    assert abs(coolant - 280).max() == pytest.approx(0.3, abs=1e-4)


def test_the_header_says_which_dt_to_pass_and_what_was_trained_for(runs):
    ideal, installed = (
        re.sub(r"[\s*]+", " ", export(runs[it], "a.c").with_suffix(".h").read_text())
        for it in ("memory", "both")
    )
    assert "COMING" in ideal and "ENDED" not in ideal and "delay of controls 0 s" in ideal
    mean = Checkpoint.open(runs["both"]).task.mean_dt
    for words in (
        f"JUST ENDED. At the first decision none has, so pass the mean one, {mean:.9g}.",
        "delay of controls from 0 to 0.02 s gain of actuators from 0.99 to 1.02",
        'sensor noise "level \\u002f", deviation 0.125 running time endless',
        "260 before the first step, falls by at most 30 a second, rises by at most 60 a second",
    ):
        assert words in installed


@pytest.mark.parametrize(
    ("kind", "suffix", "agent"),
    [
        ("memory", "pt2", None),
        pytest.param("rates", "pt2", 0, marks=pytest.mark.slow),
        pytest.param("both", "pt2", 1, marks=pytest.mark.slow),
        pytest.param("both", "onnx", None, marks=pytest.mark.slow),
        pytest.param("rates", "onnx", 1, marks=pytest.mark.slow),
        pytest.param("memory", "onnx", 0, marks=pytest.mark.slow),
    ],
)
def test_a_graph_carries_the_memory_in_and_out(runs, kind, suffix, agent):
    checkpoint = lively(runs[kind])
    observation, dt, action, last = episodes(checkpoint)
    call, described = graph(export(checkpoint, f"it.{suffix}", agent=agent))
    assert described["outputs"] == ["action", "next_memory"] and described["version"] == 2
    assert described["installation"]["announced"] == (kind != "both")
    if agent is not None:
        observation, last = observation[:, :, agent, : (1, 3)[agent]], last[:, agent]
        action = action[:, :, agent, : (1, 2)[agent]]
    memory = np.zeros((*last.shape[:-1], described["memory_size"]))
    for step in range(len(dt)):
        found, memory = call(observation[step], dt[step], memory)
        assert abs(found - action[step]).max() < 1e-5
    assert abs(memory - last).max() < 1e-5
    found, later = call(np.nan * observation[0, :1], dt[0, :1], memory[:1])
    assert np.isnan(found).all() and (later == memory[:1]).all()
