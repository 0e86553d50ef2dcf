"""The signal for a measurement that departs from the model, against a plant in closed form."""

import numpy as np
import pytest
import torch
from exported import Library, export, floats, graph, lively, needs_a_compiler
from support import tiny_fit

import epi_lightning
from epi_lightning.exporting._departure import Cases
from epi_lightning.exporting._monitor import CHECKS, Monitor
from epi_lightning.exporting._readings import record_readings
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

pytestmark = needs_a_compiler

NOISE, STEPS = 0.01, 8


class Tanks(epi_lightning.ODESystem):
    """Two lags. The second agent sees only its own."""

    action_sizes, sees = (2, 1), [(0, 1), (1,)]
    control_bounds = [(-1, 1), (-1, 1), (1, 5)]
    start_bounds, sensor_noise = [(-1, 1), (2, 4)], {1: NOISE}

    def f(self, x, u):
        return [u[:, 0] - u[:, 1] - x[:, 0], u[:, 2] - x[:, 1]]

    def l(self, x, u):
        return x.square().sum(-1)

    def c(self, x):
        return x[:, 1] - 9


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    clock = {"kind": "uniform", "low": 0.2, "high": 0.6, "announced": False}
    task = {"name": Tanks, "clock": clock, "delay": [0, 0.02], "actuator_gain": [0.99, 1.01]}
    folder = tmp_path_factory.mktemp("tanks")
    changes = "algorithm.memory=true", f"task.clock.steps={STEPS}", f"run_dir={folder / 'run'}"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return lively(tiny_fit({"task": task}, *changes)["checkpoint"], folder / "lively.ckpt", 0.5)


@pytest.fixture(scope="module")
def second(checkpoint, tmp_path_factory):
    path = tmp_path_factory.mktemp("c") / "second.c"
    return Library(export(checkpoint, path, agent=1, monitor=True))


def alarmed(library, count, gain=1.0, leak=0.0, late=0.0):
    """The share of episodes, each run by the C on the second tank's exact solution."""
    rng, raised = np.random.default_rng(0), np.zeros(count, dtype=bool)
    state, control, miss = (library.array(it) for it in ("MEMORY", "CONTROLS", "OBSERVATIONS"))
    for episode in range(count):
        level, delay = rng.uniform(2, 4), late + rng.uniform(0, 0.02)
        factor, dt, earlier = gain * rng.uniform(0.99, 1.01), 0.4, None
        seen = floats([level + NOISE * rng.normal()])
        library("reset", state)
        for _ in range(STEPS):
            library("step", state, seen, dt, control)
            earlier, dt = control.copy() if earlier is None else earlier, rng.uniform(0.2, 0.6)
            for elapsed in (rng.uniform(0, dt), dt):
                reached, first = level, min(delay, elapsed)
                for u, span in ((earlier, first), (control, elapsed - first)):
                    reached += (factor * u[0] - leak - reached) * -np.expm1(-span)
                now = floats([reached + NOISE * rng.normal()])
                raised[episode] |= library("departure", seen, earlier, control, elapsed, now, miss)
            level, seen, earlier = reached, now, control.copy()
    return raised.mean()


@pytest.mark.slow
def test_it_is_quiet_on_the_stated_plant_and_raised_on_another(second):
    assert alarmed(second, 300) <= 0.03
    for fault in ({"gain": 1.15}, {"leak": 0.4}, {"late": 0.18}):
        assert alarmed(second, 40, **fault) >= 0.9, fault


def test_its_sign_is_that_of_the_miss_and_a_bad_input_raises_it(second):
    miss = second.array("OBSERVATIONS")

    def call(last, earlier, control, elapsed, now):
        arrays = [floats([it]) for it in (last, earlier, control, now)]
        return second("departure", *arrays[:3], elapsed, arrays[3], miss)

    assert call(3, 3, 3, 0.4, 3.5) == 1 and miss[0] > 1
    assert call(3, 3, 3, 0.4, 2.5) == 1 and miss[0] < -1
    assert call(3, 3, 3, 0.4, 3) == 0 and call(3, 3, 3, -1e-3, 3) == 1
    for place in range(5):
        for bad in (np.nan, np.inf):
            assert call(*np.where(np.arange(5) == place, bad, [3, 3, 3, 0.4, 3])) == 1


def test_reading_between_decisions_leaves_the_episodes_as_they_were(checkpoint):
    opened = Checkpoint.open(checkpoint)
    system, policy = open_task(opened)[1], opened.algorithm().policy
    (plain, _), (record, readings) = (
        record_readings(system, policy, 5, np.random.default_rng(0), it) for it in (0, CHECKS)
    )
    assert (plain.physics == record.physics).all()
    assert (readings.elapsed.diff() > 0).all() and readings.elapsed.shape[-1] == CHECKS + 1


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_a_graph_has_it_in_a_file_beside_it(checkpoint, suffix, monkeypatch):
    opened = Checkpoint.open(checkpoint)
    monkeypatch.setattr("epi_lightning.exporting._departure._MOST_STEPS", 100)
    system, algorithm = open_task(opened)[1], opened.algorithm()
    monitor = Monitor(system, algorithm, [0, 1])
    monkeypatch.setattr("epi_lightning.exporting._export.Monitor", lambda *_: monitor)
    path = export(checkpoint, f"team.{suffix}", monitor=True)
    library = Library(export(checkpoint, "team.c", monitor=True))

    run = record_readings(system, algorithm.policy, 50, np.random.default_rng(0), 0)
    inputs = [it[3, :, 0] for it in Cases.of(system, [0, 1], *run)]
    last, now = inputs[0], inputs[-1]
    now[25:] += torch.randn(25, 3)
    now[0, 0] = torch.nan
    wanted, departed = (it.numpy() for it in monitor.departure(*inputs))
    assert departed[0] and 20 < departed.sum() < 30
    of_graph = graph(path.with_name(f"team.departure.{suffix}"))[0](*inputs)
    for found, flags in (of_graph, library.rows("departure", 3, *inputs)):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-3)
        assert (flags == departed).all()

    call, described = graph(path)
    assert described["outputs"] == ["action", "next_memory", "constraint_value", "outside"]
    seen, dt = torch.nn.functional.pad(last, (0, 1)).view(50, 2, 2), inputs[3]
    stepped = algorithm.policy.step(seen, dt)
    found = call(seen, dt, 0 * stepped[1])
    for ours, theirs in zip(found, (*stepped, *monitor(last, dt)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
