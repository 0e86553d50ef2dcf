"""Runaways, goals and unsafe starts: the mechanisms, and the problems that need them."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_are
from scipy.optimize import linprog
from support import learner

import epi_lightning as epi
from epi_lightning.algorithms.core._descent import Descent
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._runaways import runs_away
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.systems.user._margin import margin_of
from epi_lightning.tasks._settings import open_config

A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.8, 0, 0], [0, 65.0, 0, 0]])
B, Q = np.array([[0], [0], [2.0], [6.7]]), np.diag([10.0, 10, 1, 1])
ONCE = "risk=0.01", "extra_iterations=0", "episodes=48", "trainer.enable_progress_bar=false"


class Pole(epi.ODESystem):
    """Left alone, it grows 1e10 times in an episode."""

    action_sizes, control_bounds = (1,), (-12, 10)
    start_bounds = [(-0.5, 0.5), (-0.1, 0.1), 0, 0]

    def f(self, x, u):
        return x @ x.new_tensor(A).T + u @ x.new_tensor(B).T

    def l(self, x, u):
        return (x @ x.new_tensor(Q) * x).sum(1) + u[:, 0] ** 2

    def c(self, x):
        return x.abs() - x.new_tensor([3, 2, 2.1, 2.5])


class Cart(epi.ODESystem):
    action_sizes, start_bounds = (1,), [(2, 3), 0]

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return 1

    def c(self, x):
        return x[:, 1].abs() - 2

    def succeeded(self, x):
        return (x[:, 0].abs() < 0.1) & (x[:, 1].abs() < 0.2)


class Stranded(Cart):
    def succeeded(self, x):
        return x[:, 0].numpy(force=True) > 50


class Room(epi.ODESystem):
    """Half an hour at full power gains 1.3 K."""

    action_sizes, control_bounds, start_bounds = (1,), (0, 3000), [(19, 23)]

    def f(self, x, u):
        return (u - 100 * (x - 5)) / 2e6

    def l(self, x, u):
        return u[:, 0] / 3.6e6

    def c(self, x):
        return 20 - x[:, 0]


PRICES = 0.2 + 0.1 * np.sin(np.arange(12)) + 0.05 * np.random.default_rng(1).normal(size=12)


class Trader:
    """Its table ends with the episode."""

    action_sizes, control_bounds, start_bounds = (1,), (-3, 3), [(4.9, 5.1)]

    def l(self, t, x, u):
        return torch.tensor(PRICES)[t.long()] * u[:, 0]

    def c(self, x):
        return [-x[:, 0], x[:, 0] - 10]


class Battery(Trader, epi.DiscreteSystem):
    def step(self, x, u):
        return x + u


class Reservoir(Trader, epi.ODESystem):
    def f(self, x, u):
        return u


def task(system, dt, duration):
    return {"task": {"name": system, "clock": {"dt": dt, "duration": duration}}}


def first_rollout(system, dt, steps):
    algorithm, batches = learner(task(system, dt, dt * steps), "episodes=8")
    return algorithm, next(batches)


def test_a_runaway_is_cut_where_it_sets_out_and_then_trains():
    algorithm, batch = first_rollout(Pole, 0.05, 60)
    whole, cut = Rollout.of(batch, 4), algorithm.read(batch)
    assert whole.cost_rate.max() > 1e15 and cut.cost_rate.max() < 1e4
    assert cut.valid[:3].all() and not cut.valid[30:].any() and cut.last[30:].all()
    assert torch.equal(cut.flat(cut.state), cut.flat(whole.state))
    assert "fault" not in algorithm.training_step(batch)


def test_only_what_grows_without_bound_or_far_past_the_others_runs_away():
    algorithm, batch = first_rollout(Cart, 0.2, 20)
    rollout = Rollout.of(batch, 1)

    def away(progress):
        return runs_away(rollout, algorithm.task, progress).any(0).tolist()

    rollout.cost_rate[10:, 0], rollout.cost_rate[10:, 1] = 500, 1e5
    rollout.constraint[10:, 2], rollout.constraint[10:, 3] = 1, 100
    assert away(0.0)[:5] == [False, True, False, True, False]
    assert away(0.5)[:5] == [False, False, False, True, False]


@pytest.mark.parametrize(("progress", "safety"), [(0.0, True), (0.5, True), (0.0, False)])
def test_a_whole_batch_that_roams_is_cut_until_safety_has_come_in(progress, safety):
    algorithm, batch = first_rollout(Cart, 0.2, 20)
    algorithm.progress, algorithm.config.safety = progress, safety
    rollout = Rollout.of(batch, 1)
    rollout.constraint[:] = 1.5 * torch.arange(20.0)[:, None, None]  # the starts lie 2 within
    algorithm.cut_short(rollout)
    assert (rollout.valid.sum(0) == (8 if safety and not progress else 20)).all()


def test_a_cut_spares_the_next_episode_of_its_row():
    rollout = Rollout.of(first_rollout(Cart, 0.2, 8)[1], 1)
    rollout.last[4, 0] = rollout.first[5, 0] = True
    marked = torch.zeros_like(rollout.valid)
    marked[[1, 2], 0] = True
    rollout.cut_after(marked)
    assert rollout.valid[:, 0].int().tolist() == [1, 1, 0, 0, 0, 1, 1, 1]
    assert rollout.valid[:, 1:].all() and (rollout.state[2:5, 0] == rollout.state[1, 0]).all()


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: x.norm(dim=1) < 1,
        lambda x: (x[:, 0] > 0.2) & ~(1e3 * x[:, 1] >= 0),
        lambda x: (x.abs() <= 1).all(-1) | (x[:, 2] > 1),
        lambda x: torch.stack([x[:, 0] > 1, torch.gt(x[:, 1], 1)], 1).any(dim=1).float(),
        lambda x: torch.logical_and(x < 0.5, x > -1)[:, 0] * (x[:, 1] < x[:, 2]),
    ],
)
def test_a_margin_is_negative_where_its_condition_holds_and_its_slope_leads_there(condition):
    x = torch.randn(500, 3, dtype=torch.float64)
    margin = margin_of(condition, x)
    assert torch.equal(margin(x) < 0, condition(x).bool()) and condition(x).float().mean() < 0.6
    for _ in range(100):
        (slope,) = torch.autograd.grad((margin(x.requires_grad_()) + 0.05).relu().sum(), x)
        x = (x - 0.05 * slope / slope.norm(dim=1, keepdim=True).clamp(min=1e-9)).detach()
    assert condition(x).all()


def test_a_condition_in_numpy_has_no_margin():
    assert margin_of(lambda x: torch.from_numpy(x.numpy(force=True) > 0), torch.randn(9, 1)) is None


@pytest.mark.parametrize("kind", [Battery, Reservoir])
def test_a_tariff_is_compiled_and_differentiated(kind):
    system = open_config(task(kind, 1, 12), [])[1]
    algorithm, batches = learner(task(kind, 1, 12), "episodes=8")
    assert system.plant() and not algorithm.models.learned()
    rollout = Rollout.of(next(batches), 2)
    paid = PRICES[:, None] * 3 * rollout.action[..., 0].numpy()
    np.testing.assert_allclose(rollout.cost_rate, paid, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("system", "sharp"), [(Battery, [0, 1, 0]), (Cart, [0, 0, 0])])
def test_only_an_input_that_is_the_time_gets_steep_units(system, sharp):
    algorithm, batches = learner(task(system, 1, 12), "episodes=8")
    weight = algorithm.policy.network.layers[0].weight
    algorithm.training_step(next(batches))
    assert (weight[0].abs().amax(-1) > 4).tolist() == sharp
    trained = weight.clone()
    algorithm.read(next(batches))
    assert torch.equal(weight, trained)


def test_momentum_is_nesterovs_on_whole_moves():
    weight, twin = (torch.nn.Parameter(torch.tensor([1.0, -2.0])) for _ in range(2))
    descent = Descent(AlgorithmConfig(optimiser="adam"))
    descent.add("actor", [weight], 0.0)
    descent.step({"actor": weight.sum()})
    nesterov = torch.optim.SGD([twin], 0.5, 0.8, nesterov=True)
    for _ in range(5):
        with descent.carried("actor", 0.8), torch.no_grad():
            weight -= 0.3 * weight
        twin.grad = 0.3 * twin.detach()
        nesterov.step()
    torch.testing.assert_close(weight, twin)


def test_a_verdict_says_that_a_goal_was_missed_and_nothing_gained(caplog):
    summary = epi.fit(task(Stranded, 0.2, 1), [*ONCE, "iterations=3"])
    assert summary["certificate"]["certified"]
    assert list(summary["verdict"]["shortcomings"]) == ["goal_not_reached", "no_gain"]
    assert "NOT REACHED" in caplog.text and "NO BETTER" in summary["verdict"]["sentences"][-1]


@pytest.mark.slow
def test_an_unstable_linear_plant_comes_near_its_regulator():
    summary = epi.fit(task(Pole, 0.05, 3), [*ONCE, "episodes=96"])
    starts = epi.rollout(summary["run_dir"], episodes=500)["state"][:, 0]
    least = (starts @ solve_continuous_are(A, B, Q, np.eye(1)) * starts).sum(1).mean()
    found = epi.evaluate(summary["run_dir"], episodes=500)
    assert found["violation_rate"] == 0 and found["cost"] < 1.05 * least


@pytest.mark.slow
def test_least_time_is_near_the_bang_bang_time():
    summary = epi.fit(task(Cart, 0.2, 6), [*ONCE, "iterations=80"])
    assert summary["metrics"]["success_rate"] >= 0.99 and not summary["verdict"]["shortcomings"]
    assert summary["metrics"]["cost"] < 1.1 * np.mean(2 * np.sqrt(np.linspace(2, 3)))


@pytest.mark.slow
def test_an_unsafe_start_is_left_at_once_and_counted_apart():
    verdict = epi.fit(task(Room, 1800, 86400), [*ONCE, "iterations=240"])["verdict"]
    found = verdict["unsafe_starts"]
    assert found["recovered"] == found["episodes"] > 200 and found["violating_again"] == 0
    assert found["median_time"] == 1800 and verdict["cause"] == "unsafe_starts"
    assert "start safe, none violate" in verdict["sentences"][1] and not verdict["safe"]


@pytest.mark.slow
def test_a_battery_under_a_tariff_earns_nearly_what_a_linear_programme_does():
    sums = np.tri(12)
    least = linprog(PRICES, np.r_[sums, -sums], [5] * 24, bounds=(-3, 3)).fun
    found = epi.fit(task(Battery, 1, 12), [*ONCE, "iterations=160"])["metrics"]
    assert found["violation_rate"] == 0 and found["cost"] < 0.9 * least
