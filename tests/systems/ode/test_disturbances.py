"""White noise on the rates, against Lyapunov's equation and the reflection principle."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import brentq
from scipy.stats import norm

from epi_lightning import ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.ode._task import ODE

COUNT = 3000


def linear(matrix, disturbances, c=lambda x: x[:, -1], speed=lambda x: 1):
    transposed = torch.tensor(matrix, dtype=torch.float64).T
    members = {
        "action_sizes": (1,),
        "start_bounds": [(-0.1, 0.1)] * len(matrix),
        "disturbances": disturbances,
        "f": lambda self, x, u: speed(x) * x @ transposed.to(x) + 0 * u,
        "l": lambda self, x, u: x[:, 0] ** 2,
        "c": lambda self, x: c(x),
    }
    clock = ClockConfig(kind="fixed", dt=1.0, duration=2.0)
    return ODE(UserTaskConfig(clock=clock), type("Mine", (ODESystem,), members)())


def interval(system, count=COUNT):
    given = np.zeros((count, system.size)), np.zeros((count, 1, 1)), np.ones(count)
    return system.advance(*given, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("matrix", "resolved"),
    [
        ([[-0.3]], True),
        ([[-8.0]], True),
        ([[-1000.0]], False),
        ([[-0.1, -0.1], [1.0, 0.0]], True),  # nearly a double integrator
        ([[-0.5, -6.0], [6.0, 0.0]], True),
        ([[-0.3, 0.0], [1e4, -1e4]], True),  # a fast state that follows a slow one
        ([[-0.3, 0.0], [0.0, -1e4]], True),  # and one that no noise reaches
    ],
)
def test_a_disturbance_has_its_true_covariance(matrix, resolved):
    system, a = linear(matrix, {0: 2.0}), np.array(matrix)
    steady = solve_continuous_lyapunov(a, -np.diag([4.0, 0.0][: len(a)]))
    exact = steady - expm(a) @ steady @ expm(a).T
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    for each in (system, system.for_training()):
        x = interval(each, 1500).physics
        assert (np.abs(x.T @ x / len(x) - exact) <= 0.12 * scale + 1e-12).all()
    assert bool(system.unresolved) != resolved


@pytest.mark.slow
def test_a_state_that_is_fast_only_beyond_the_survey_is_unresolved_once_it_is_met():
    system = linear([[-0.3, 0], [0, 0]], {0: 1.0}, speed=lambda x: 1 + 2e3 * (x[:, 1:] > 5))
    assert not system.unresolved and "Brownian bridge" in system.assumptions[0]
    system.advance(np.array([[0, 6.0]]), np.zeros((1, 1, 1)), np.ones(1), np.random.default_rng(0))
    assert "too fast" in system.unresolved[0]


@pytest.mark.parametrize("rate", [1e-3, 8.0, 1000.0])
def test_the_cost_has_the_spread_between_decisions(rate):
    exact = (1 + np.expm1(-2 * rate) / (2 * rate)) / (2 * rate)
    found = interval(linear([[-rate]], {0: 1.0}), 1500).cost_rate.mean()
    assert found == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("matrix", [[[0.0]], [[0.0, 0.0], [1e5, -1e5]]])
def test_the_peak_of_a_random_walk_obeys_the_reflection_principle(matrix):
    system, levels = linear(matrix, {0: 1.0}).for_training(), np.array([0.2, 1.0, 2.0])
    found = (interval(system, 12_000).constraint > levels).mean(0)
    np.testing.assert_allclose(found, 2 * norm.sf(levels), atol=0.02)


def test_the_peak_of_a_fast_state_is_that_of_a_fine_simulation():
    rate, steps, rng = 8.0, 2000, np.random.default_rng(1)
    decay, x, peak = np.exp(-rate / steps), np.zeros(COUNT), np.zeros(COUNT)
    for _ in range(steps):  # exact at its samples, with a steady deviation of 1
        x = decay * x + np.sqrt(1 - decay**2) * rng.standard_normal(COUNT)
        peak = np.maximum(peak, x)
    peak += 0.5826 * np.sqrt(2 * rate / steps)  # Siegmund's correction for sampling
    found = interval(linear([[-rate]], {0: np.sqrt(2 * rate)})).constraint[:, 0]
    shares = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(found, shares), np.quantile(peak, shares), atol=0.08)


@pytest.mark.parametrize("rate", [1e3, 1e5])
def test_the_peak_of_a_very_fast_state_obeys_the_law_of_rare_crossings(rate):
    found = interval(linear([[-rate]], {0: np.sqrt(2 * rate)}).for_training(), 600).constraint
    shares = np.array([0.1, 0.5, 0.9])

    def crossings(b):  # Pickands' rate, with its first correction
        return rate * (b - 1 / b) * norm.pdf(b)

    exact = [brentq(lambda b, p=p: crossings(b) + np.log(p), 2, 9) for p in shares]
    np.testing.assert_allclose(np.quantile(found, shares), exact, rtol=0.05)


def test_a_jump_in_c_gives_no_value_that_c_never_takes():
    system = linear([[0.0]], {0: 1.0}, lambda x: torch.where(x[:, 0] > 1, -1.0, -100.0))
    peaks = interval(system).constraint
    assert set(peaks.ravel()) == {-1.0, -100.0}
    assert (peaks == -1).mean() == pytest.approx(2 * norm.sf(1), abs=0.06)
