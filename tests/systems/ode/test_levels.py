"""Controls that take only a few values: in simulators, policies and exports."""

from pathlib import Path

import numpy as np
import pytest
import torch
from exported import Library, export, graph, lively, needs_a_compiler
from support import barely_trained, system_of

import epi_lightning as epi
from epi_lightning.systems.core._episodes import record_episodes

GEARS = (-1, 0.3, 2, 7)


class Geared(epi.ODESystem):
    action_sizes, control_names = (2, 1), ("gear", "throttle", "fan")
    control_levels, control_bounds = {"gear": GEARS, 2: (1, 0)}, [(0, 2)]
    start_bounds = [(-1, 1), 0]

    def f(self, x, u):
        off = (u[:, :1] != u.new_tensor(GEARS)).all(-1) | ((u[:, 2] != 0) & (u[:, 2] != 1))
        return [0.1 * u[:, 0] * u[:, 1] - u[:, 2] * x[:, 0], 1.0 * off]

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 50


class Remembering(Geared):
    control_rate_bounds = [None, (-1, 1), None]

    def l(self, x, u, u_prev):
        return x[:, 0] ** 2 + (u - u_prev).abs().sum(-1)


def changed(**members):
    return system_of({"task": {"name": type("Changed", (Geared,), members), "clock": {"steps": 4}}})


@pytest.mark.parametrize(
    "bounds", [(0, 2), [(0, 2)], [None, (0, 2), None], [(-9, 9), (0, 2), (0, 1)]]
)
def test_levels_are_the_bounds_and_the_first_control_is_off(bounds):
    system = changed(control_bounds=bounds)
    assert (system.control_low, system.control_high) == ((-1, 0, 0), (7, 2, 1))
    assert system.controls.first.tolist() == [0.3, 1, 0]


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"control_levels": (0, 1)}, "must map a control"),
        ({"control_levels": {"fam": (0, 1)}}, "'fan'"),
        ({"control_levels": {"fan": (1, 1)}}, "two or more"),
        ({"control_bounds": [(0, 7), (0, 2), None]}, "leaves out"),
        ({"initial_control": [1, 1, 1]}, "between"),
        ({"control_rate_bounds": (-1, 1)}, "u_prev"),
    ],
)
def test_a_contradiction_is_refused(members, words):
    with pytest.raises(epi.EpiError, match=words):
        changed(**members)


def test_an_action_between_levels_is_rounded_in_exploration_and_violates_in_a_score():
    def between(observation, dt):
        return torch.rand(len(dt), 2, 2) * 2 - 1

    system, rng = changed(), np.random.default_rng(0)
    explored = record_episodes(system, between, 8, rng, limiting=True)
    assert not explored.violated.any() and not explored.physics[..., 1].any()
    assert record_episodes(system, between, 8, rng).violated.all()


@pytest.mark.slow
@needs_a_compiler
@pytest.mark.parametrize("plant", [Geared, Remembering])
def test_a_policy_and_its_exports_give_exactly_the_levels(plant):
    barely_trained({"task": {"name": plant}, "run_dir": "run"})
    checkpoint = lively("run/checkpoints/last.ckpt", size=1.0)
    episodes = epi.evaluate(checkpoint, episodes=16)
    assert not episodes["violation_rate"]
    policy, dt = epi.load_policy(checkpoint, physical=True), torch.full((200,), 0.1)
    assert policy.observation_names == [["x[0]", "x[1]"]] * 2
    obs = 3 * torch.randn(200, 2, 2, generator=torch.Generator().manual_seed(0))
    wanted = policy.step(obs, dt)[0].detach().flatten(1).numpy()
    assert set(wanted[:, 0]) == set(np.float32(GEARS)) and set(wanted[:, 2]) <= {0, 1}

    blank = [policy.blank_memory(200)] * (plant is Remembering)
    for name in ["team.onnx" if blank else "team.pt2"]:
        found = graph(export(checkpoint, Path(name), physical=True))[0](obs, dt, *blank)[0]
        assert np.array_equal(found[..., 0].reshape(200, 2), wanted[:, ::2])
    alone = graph(export(checkpoint, Path("one.pt2"), agent=1, physical=True))[0]
    assert np.array_equal(alone(obs[:, 1], dt, *(it[:, 1] for it in blank))[0], wanted[:, 2:3])
    library = Library(export(checkpoint, "team.c"))
    assert '"gear", one of -1, 0.3, 2, 7' in library.header
    for row, controls in zip(obs.flatten(1).numpy(), wanted, strict=True):
        found, state = library.array("CONTROLS"), [0 * library.array("MEMORY") for _ in blank]
        assert not library("step" if blank else "control", *state, row, 0.1, found)
        assert np.array_equal(found[::2], controls[::2])


@pytest.mark.parametrize("levels", [None, {2: (0, 1)}])
def test_a_rounded_control_is_learned_through_and_is_pointed_to_its_levels(levels):
    def f(self, x, u):
        return u[:, :2] + u[:, 2:].round()

    system = changed(control_levels=levels, control_bounds=(0, 1), f=f)
    assert system.known_terms().dynamics is None and system.known_terms().cost
    assert ["control_levels = {'fan'" in it for it in system.warnings] == [True] * (not levels)


class Heater(epi.DiscreteSystem):
    action_sizes, control_levels, start_bounds = (1,), {0: (0, 1)}, [(19, 21)]

    def step(self, x, u):
        return x + (12 - x + 20 * u) / 60

    def l(self, x, u, u_prev):
        return (x[:, 0] - 20) ** 2 + 2 * (u - u_prev)[:, 0].abs()

    def c(self, x):
        return (x[:, 0] - 20).abs() - 3


@pytest.mark.slow
def test_a_thermostat_that_pays_for_switching_comes_near_dynamic_programming():
    grid, value = np.linspace(17, 23, 3001), np.zeros((2, 3001))
    for _ in range(60):
        off, on = (np.interp(Heater().step(grid, u), grid, value[u]) for u in (0, 1))
        value = (grid - 20) ** 2 + np.array([np.minimum(off, on + 2), np.minimum(off + 2, on)])
    settings = ["iterations=100", "episodes=64", "risk=0.1", "evaluation.final_episodes=500"]
    cost = epi.fit({"task": {"name": Heater}, "run_dir": "run"}, settings)["metrics"]["cost"]
    assert cost < 1.15 * value[0, np.abs(grid - 20) <= 1].mean()
