"""Pulses in time, against their areas and heights."""

import math

import numpy as np
import pytest
import torch
from support import advance

from epi_lightning import ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.ode._task import ODE

AT, WIDTH = 0.2345, 1e-7


def plant(max_step=None, **members):
    own = {
        "action_sizes": (1,),
        "start_bounds": [(0, 0.1)],
        "f": lambda self, x, u: 0.01 * u,
        "l": lambda self, x, u: u[:, 0] ** 2,
        "c": lambda self, x: x[:, 0] - 9,
    }
    config = UserTaskConfig(
        clock=ClockConfig(kind="fixed", dt=0.1, duration=0.4), max_step=max_step
    )
    return ODE(config, type("Mine", (ODESystem,), own | members)())


def episodes(system, count=3):
    """How far x[0] moves, the cost, and the worst c."""
    physics = start = system.start(count, np.random.default_rng(0))
    cost, worst = 0.0, -np.inf
    for _ in range(4):
        outcome = advance(system, physics, np.zeros((count, 1, 1)), 0.1)
        assert not outcome.unstable.any()
        physics, cost = outcome.physics, cost + 0.1 * outcome.cost_rate
        worst = np.maximum(worst, outcome.constraint[:, 0])
    return (physics - start)[:, 0], cost, worst


def box(t, at=AT, width=WIDTH):
    return ((t > at) & (t < at + width)).double() / width


def by_numpy(pulse):
    return lambda t: torch.from_numpy(pulse(t.numpy()))


def z(t):
    return (t - AT) / WIDTH


# Each has an area of 1.
PULSES = {
    "comparisons": box,
    "at a decision": lambda t: box(t, 0.2),
    "a distance": lambda t: (z(t).abs() <= 0.5).double() / WIDTH,
    "a square": lambda t: (z(t) ** 2 < 0.25).double() / WIDTH,
    "periodic": lambda t: ((t + 0.01) % 0.1 < WIDTH).double() / WIDTH / 4,
    "late in each period": lambda t: (t % 0.1 > 0.1 - WIDTH).double() / WIDTH / 4,
    "floors": lambda t: ((t - AT).floor() - (t - AT - WIDTH).floor()) / WIDTH,
    "a count": lambda t: (t // 0.01 == 23).double() * 100,
    "a crest": lambda t: ((t - AT).cos() > math.cos(5e-6)).double() / 1e-5,
    "a triangle": lambda t: (1 - z(t).abs()).relu() / WIDTH,
    "Gaussian": lambda t: (-(z(t) ** 2)).exp() / (WIDTH * math.sqrt(math.pi)),
    "Lorentzian": lambda t: 1 / (1 + z(t) ** 2) / (WIDTH * math.pi),
    "sigmoids": lambda t: (z(t).sigmoid() - (z(t) - 9).sigmoid()) / (9 * WIDTH),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_of_any_width_has_its_area(name):
    pulse = PULSES[name]
    system = plant(f=lambda self, x, u, t: [0.01 * u[:, 0] + pulse(t)])
    np.testing.assert_allclose(episodes(system)[0], 1, rtol=2e-3)
    np.testing.assert_allclose(episodes(system.for_training())[0], 1, rtol=3e-2)
    assert not system.unresolved and not system.assumptions


def test_pulses_in_l_and_c_at_drawn_times_are_seen():
    system = plant(
        parameter_bounds={"at": (0.05, 0.3)},
        l=lambda self, x, u, t, p: box(t, p.at),
        c=lambda self, x, t, p: WIDTH * box(t, p.at + 0.05) - 0.5,
    )
    for each in (system, system.for_training()):
        _, cost, worst = episodes(each, 20)
        np.testing.assert_allclose([cost, 2 * worst], 1, rtol=1e-5)


def test_a_component_that_counts_the_time_has_events_too():
    system = plant(
        start_bounds=[0, (0, 0.1)], f=lambda self, x, u: [0.01 * u[:, 0] + box(x[:, 1]), 1]
    )
    np.testing.assert_allclose(episodes(system)[0], 1, rtol=1e-2)


RECORD = np.linspace(0, 0.4, 100), np.random.default_rng(0).standard_normal(100)
TABLE = torch.zeros(40_001, dtype=torch.float64).index_fill(0, torch.tensor(23_456), 1e5)


@pytest.mark.parametrize("max_step", [None, 2e-3])
def test_a_pulse_on_such_a_component_without_a_graph_needs_short_steps(max_step):
    system = plant(
        max_step,
        start_bounds=[0, (0, 0.1)],
        f=lambda self, x, u: [0.01 * u[:, 0] + box(by_numpy(np.copy)(x[:, 1]), AT, 4e-3), 1],
    )
    assert bool(system.unresolved) == (max_step is None) and system.assumptions


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: TABLE[(t / 1e-5).long()],
        by_numpy(lambda t: np.interp(t, [AT, AT + 1e-5, AT + 2e-5], [0, 1e5, 0])),
    ],
)
def test_code_without_a_graph_is_scanned_for_pulses(pulse):
    system = plant(f=lambda self, x, u, t: [0.01 * u[:, 0] + pulse(t)])
    np.testing.assert_allclose(episodes(system)[0], 1, rtol=1e-2)
    assert not system.unresolved and "than 3.8e-07 s" in system.assumptions[0]


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda x, t, p: box(by_numpy(np.copy)(t), p.at, 1e-4), "no graph"),
        (lambda x, t, p: box(t, 0.2 + x[:, 0], 1e-4) / 1e3, "mixes the time"),
        (lambda x, t, p: (-(((t - AT) / 1e-5) ** 2) * (1 + x[:, 0])).exp(), "mixes the time"),
        (lambda x, t, p: (-(((t - p.at) / 1e-5) ** 2) * (1 + x[:, 0])).exp(), "mixes the time"),
        pytest.param(lambda x, t, p: t % 1e-5, "1,000 times", marks=pytest.mark.slow),
        (lambda x, t, p: torch.randn_like(t), "random numbers"),
    ],
)
def test_what_cannot_be_located_is_unresolved(rate, words):
    members = {
        "parameter_bounds": {"at": (0.1, 0.3)},
        "f": lambda self, x, u, t, p: [0.01 * u[:, 0] + rate(x, t, p)],
    }
    (sentence,) = plant(**members).unresolved
    assert words in sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda x, t, p: by_numpy(lambda t: np.interp(t, [0, 0.1, 0.25], [0, 1, 0]))(t) * x[:, 0],
        lambda x, t, p: by_numpy(np.sin)(9 * t + 20 * p.at) + (t > p.at),
        lambda x, t, p: by_numpy(lambda t: np.interp(t, *RECORD))(t) + 99 * x[:, 0] ** 3,
        lambda x, t, p: torch.where(x[:, 0] > t.sin(), -1.0, -0.5) + box(t, p.at),
        lambda x, t, p: (t.relu() - 2 * (t - 0.1).relu() + (t - 0.2).relu()).clamp(min=0),
    ],
)
def test_ordinary_functions_of_time_are_resolved(rate):
    system = plant(
        parameter_bounds={"at": (0.1, 0.3)},
        f=lambda self, x, u, t, p: [0.01 * u[:, 0] + rate(x, t, p)],
    )
    assert not system.unresolved
    assert np.isfinite(episodes(system)[0]).all()
