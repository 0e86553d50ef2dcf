"""The compiled closed loop is held to the Python path, which runs the system's own code."""

import numpy as np
import pytest
import torch
from support import system_of

from epi_lightning import DiscreteSystem, ODESystem, Series, Steps
from epi_lightning.networks._memory import TIME_CONSTANTS, RememberingPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.systems.core._description import whole_problem
from epi_lightning.systems.core._draws import completed
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.kernel import _simulate
from epi_lightning.systems.kernel._simulate import compiled, in_python, record, score

SIGNALS = {
    "wind": Series(np.random.default_rng(0).normal(size=(9, 12)), 0.125, preview=2, error=0.1),
    "aim": Steps(-1, 1, hold=(0.03, 0.4)),
}
MEMBERS = {
    "sensor_noise": {0: 0.05, "mass": 0.1},
    "disturbances": {1: 0.3},
    "control_rate_bounds": [(-4, 6), None, (-3, 3)],
    "initial_control": [0.5, 1.0, -0.2],
    "sees": [[0, 1, "mass"], [2, "t"]],
    "terminated": lambda self, x: x[:, 0] > 0.9,
    "succeeded": lambda self, x: x[:, 0] < -0.9,
    "final_cost": lambda self, x: x.square().sum(-1),
    "final_constraint": lambda self, x: x[:, 1] - 0.2,
    "l": lambda self, x, u, u_prev: x[:, 0] ** 2 + (u - u_prev).square().sum(-1),
    "c": lambda self, t, x, u: [x[:, 0] * u[:, 0] - 1, x[:, 2] - torch.where(t > 0.37, 0.2, 1.0)],
}
TASK = {
    "delay": [0.0, 0.25],
    "actuator_gain": [0.8, 1.2],
    "noise": {"variance": 1e-3},
}
FEATURES = [*MEMBERS, *TASK, "unannounced", "memory", "pulse", "stiff", "signals"]


class Body:
    action_sizes, control_bounds = (2, 1), ((-1, 2), (0, 3), (-1, 1))
    start_bounds, parameter_bounds = [(-0.8, 0.8)] * 3, {"mass": (1, 2)}
    pulse = stiff = False
    signals = None

    def rates(self, t, x, u, p):
        push = 30.0 * ((t > 0.413) & (t < 0.419)) if self.pulse else 0
        push = push + p.wind * p.aim if self.signals else push
        lag = (u[:, 1] - 1 - x[:, 2]) * (3000 if self.stiff else 2)
        return torch.stack([x[:, 1], (u[:, 0] * u[:, 2] - x[:, 0].sin()) / p.mass + push, lag], 1)

    def l(self, x, u):
        return x.square().sum(-1) + u[:, 0].abs()

    def c(self, x):
        return [x[:, 0] - 0.7, x[:, 1] ** 2 + x[:, 2] - 1]


class Flowing(Body, ODESystem):
    def f(self, t, x, u, p):
        return self.rates(t, x, u, p)


class Stepping(Body, DiscreteSystem):
    dt = 0.125

    def step(self, t, x, u, p):
        return x + self.dt * self.rates(t, x, u, p)


def mixed(base, features):
    members = {
        name: MEMBERS.get(name, True) for name in features if name in MEMBERS or hasattr(Body, name)
    }
    members |= {"signals": SIGNALS} if "signals" in features else {}
    clock = {"steps": 8, "low": 0.08, "high": 0.2} if base.f is Flowing.f else {"duration": 1.0}
    task = {
        "name": type("Mixed", (base,), members),
        "clock": clock | {"announced": "unannounced" not in features, "endless": False},
    }
    return system_of({"task": task | {name: TASK[name] for name in features if name in TASK}})


def lively(system, memory=False, kind=Policy):
    """A policy whose actions vary, and are often at their bounds."""
    task = whole_problem(system)
    if memory or task.first_action:
        policy = RememberingPolicy(task, [13, 8], time_constants=TIME_CONSTANTS * memory)
    else:
        policy = kind(task, [13, 8])
    torch.nn.init.normal_(policy.network.layers[-1].weight, std=0.5)
    return policy


def drawn(system, count=21):
    rng = np.random.default_rng(0)
    return completed(system, draw_scenarios(system, count, rng), rng)


def assert_twins(system, policy, monkeypatch, tolerance=3e-3):
    scenarios, rng = drawn(system), np.random.default_rng(1)
    wanted = in_python(system, policy, scenarios, rng)
    assert compiled(system, policy)
    monkeypatch.setattr(_simulate, "in_python", None)  # no episode may be left to it
    found = record(system, policy, scenarios, rng)
    for name in ("alive", "terminated", "succeeded", "captured", "unstable", "out_of_bounds"):
        assert np.array_equal(getattr(found, name), getattr(wanted, name)), name
    for name in (
        "physics",
        "action",
        "dt",
        "cost",
        "final_cost",
        "constraint",
        "constraint_at_end",
    ):
        mine, theirs = (getattr(it, name) for it in (found, wanted))
        if name == "action":
            mine, theirs = mine[wanted.alive], theirs[wanted.alive]
        np.testing.assert_allclose(mine, theirs, tolerance, tolerance, err_msg=name)
    for name, values in vars(score(system, policy, scenarios, rng)).items():
        np.testing.assert_allclose(values, getattr(Scores.of(found), name), 1e-12, err_msg=name)


def mixes():
    """Every pair of features meets in some mix."""
    rng = np.random.default_rng(5)
    yield from ([], [it for it in FEATURES if it != "stiff"])
    for _ in range(8):
        yield pytest.param([it for it in FEATURES if rng.random() < 0.5], marks=pytest.mark.slow)


@pytest.mark.parametrize("features", list(mixes()), ids="+".join)
@pytest.mark.parametrize("base", [Flowing, Stepping])
def test_a_users_system_runs_alike_in_both(base, features, monkeypatch):
    features = [it for it in features if base is Flowing or it != "stiff"]
    system = mixed(base, features)
    assert_twins(system, lively(system, "memory" in features), monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("base", [Flowing, Stepping])
def test_a_policy_that_decides_in_python_runs_alike_in_both(base, monkeypatch):
    system = mixed(base, [it for it in FEATURES if it != "stiff"])
    policy = lively(system, memory=True)
    policy.stepwise = True
    policy.network.layers[-1].bias.data -= 1
    policy.most_change *= 20  # so that some actions break their rates
    assert_twins(system, policy, monkeypatch)
    assert record(system, policy, drawn(system), np.random.default_rng(0)).out_of_bounds.any()


def test_levels_run_alike_in_both(monkeypatch):
    system = mixed(
        type("Stepped", (Flowing,), {"control_levels": {1: (0, 1, 3), 2: (-1, 0.1)}}), ["l"]
    )
    assert_twins(system, lively(system), monkeypatch)


@pytest.mark.parametrize("task", ["oscillator", "mpe_corridor", "mpe_spread", "mpe_predator_prey"])
def test_the_papers_tasks_run_alike_in_both(task, monkeypatch):
    system = system_of(task, "task.clock.steps=12", "task.clock.duration=1.2")
    assert_twins(system, lively(system, kind=SquashedPolicy), monkeypatch)


def test_an_episode_is_the_same_in_any_batch_and_on_any_threads():
    system = mixed(Flowing, ["delay", "sensor_noise", "terminated", "signals"])
    policy, scenarios, rng = lively(system, True), drawn(system, 50), np.random.default_rng(0)
    whole, some = score(system, policy, scenarios, rng), np.array([41, 3, 17])
    assert np.array_equal(score(system, policy, scenarios, rng, threads=3).worst, whole.worst)
    assert np.array_equal(score(system, policy, scenarios[some], rng).worst, whole.worst[some])
    assert np.array_equal(score(system, policy, scenarios[some], rng).cost, whole.cost[some])


class Escaping(ODESystem):
    action_sizes, start_bounds = (1,), [(-2, 2)]

    def f(self, x, u):
        return x**2 + 0.01 * u

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return -5 - x[:, 0]


def test_an_episode_that_the_graph_cannot_finish_is_left_to_python():
    system = system_of({"task": {"name": Escaping, "clock": {"duration": 1.0, "dt": 0.125}}})
    policy, scenarios, rng = lively(system), drawn(system), np.random.default_rng(0)
    escapes = scenarios.physics[:, 0] > 1  # x = 1 / (1 / x0 - t)
    assert escapes.any()
    assert np.array_equal(score(system, policy, scenarios, rng).diverged, escapes)
    assert np.array_equal(record(system, policy, scenarios, rng).unstable.any(0), escapes)


def test_a_policy_that_may_decide_otherwise_is_not_compiled():
    class Own(Policy):
        def act(self, features):
            return -super().act(features)

    system = system_of("oscillator")
    hooked = lively(system)
    hooked.register_forward_hook(lambda policy, given, action: -action)
    assert compiled(system, lively(system))
    assert not compiled(system, lively(system, kind=Own))
    assert not compiled(system, hooked)


class Aside(ODESystem):
    """Neither l nor c reads its disturbed component, so terms of their differences cancel."""

    action_sizes, disturbances = (1,), {2: 0.003}
    start_bounds = [(-4, -2), (-3, -2), (-0.02, 0.02)]

    def f(self, x, u):
        return [x[:, 1], u[:, 0], -x[:, 2]]

    def l(self, x, u):
        return x[:, 0] ** 2 + 0.1 * u[:, 0] ** 2

    def c(self, x):
        return x[:, 1].abs() - 1


def test_terms_that_cancel_are_compiled_as_zero(monkeypatch):
    system = system_of({"task": {"name": Aside, "clock": {"steps": 6, "low": 0.15, "high": 0.25}}})
    assert_twins(system, lively(system), monkeypatch)


class RareFault(DiscreteSystem):
    action_sizes, start_bounds, dt = (1,), [(0, 1)], 0.25
    l, c = Escaping.l, Escaping.c

    def step(self, x, u):
        return 0.5 * x + u + 10 * torch.as_tensor(np.random.rand(len(x), 1) < 1e-9)


def test_a_draw_that_no_sample_shows_still_prevents_a_graph():
    assert "draws random numbers" in system_of({"task": {"name": RareFault}}).graph


class Overflowing(Escaping):
    def f(self, x, u):
        grown = (44.4 * x.float()).exp()  # which is past float32 where x is over 1.998
        return u * grown / (1 + grown)


def test_float32_overflows_on_the_graph_too():
    graph = system_of({"task": {"name": Overflowing, "clock": {"steps": 2}}}).graph
    assert float(graph.f(1.99, 1.0)) == pytest.approx(1) and np.isnan(float(graph.f(1.9999, 1.0)))
