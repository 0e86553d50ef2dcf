"""Whole runs on plants with limits that MPC tools offer, and on plants that hide something."""

import numpy as np
import pytest

import epi_lightning as epi

pytestmark = pytest.mark.slow

CLOCK = {"kind": "uniform", "steps": 25, "low": 0.08, "high": 0.16}
QUIET = {"risk": 1e-4, "trainer.enable_progress_bar": False, "trainer.logger": False}


class Cart(epi.ODESystem):
    action_sizes = (1,)
    control_bounds = (-3, 3)
    start_bounds = ((0.8, 1.2), (-0.1, 0.1))

    def f(self, x, u):
        return [x[:, 1], u[:, 0] - 0.2 * x[:, 1]]

    def l(self, x, u):
        return x[:, 0] ** 2 + 0.05 * x[:, 1] ** 2 + 0.02 * u[:, 0] ** 2

    def c(self, x):
        return -2 - x[:, 1]


class LimitedPower(Cart):
    def c(self, x, u):
        return x[:, 1] * u[:, 0] - 0.5


class Smooth(Cart):
    initial_control = 1.0

    def l(self, x, u, u_prev):
        return super().l(x, u) + 0.3 * (u - u_prev)[:, 0] ** 2


class Slewed(Cart):
    control_rate_bounds = (-3, 3)


class Parked(Cart):
    def final_constraint(self, x):
        return {"short": x[:, 0] + 0.5, "moving": x[:, 1].abs() - 0.2}


# The optimum knows when an episode will end. A policy can match it only on a clock that tells.
@pytest.mark.parametrize(
    ("plant", "clock"),
    [
        (LimitedPower, CLOCK),
        (Smooth, CLOCK),
        (Slewed, CLOCK),
        (Parked, {"dt": 0.12, "duration": 3}),
    ],
    ids=["power", "changes", "rates", "final constraint"],
)
def test_a_policy_comes_within_five_percent_of_the_optimum(plant, clock):
    summary = epi.fit({"task": {"name": plant, "clock": clock}}, QUIET)
    assert summary["metrics"]["violation_rate"] <= 0.001
    ratio = epi.evaluate(summary["run_dir"], episodes=4, optimum=True)["optimum"]["ratio"]
    assert 0.999 < ratio < 1.05


def test_a_final_constraint_holds_whenever_the_episode_ends():
    summary = epi.fit({"task": {"name": Parked, "clock": CLOCK}}, QUIET)
    assert summary["metrics"]["violation_rate"] <= 0.001


def test_memory_removes_the_steady_error_of_an_unknown_load():
    run = epi.fit("examples/hoist", QUIET)["run_dir"]
    height = epi.rollout(run, episodes=200)["state"][:, -10:, 0]
    assert np.abs(height - 1).max() < 0.01


def test_memory_swings_up_and_holds_a_pendulum_that_is_seen_only_through_its_angle():
    run = epi.fit("examples/blind_pendulum", QUIET)["run_dir"]
    last_second = epi.rollout(run, episodes=300)["state"][:, -20:, 0]
    assert (np.cos(last_second) > 0.98).all(1).mean() > 0.95
