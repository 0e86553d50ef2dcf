"""A user's ODE against SciPy and closed forms, in any units."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from epi_lightning import ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.integration._steps import stiff_step
from epi_lightning.systems.ode._task import ODE


def ode(start, rate, dt=0.1, steps=4, max_step=None, **members):
    members = {
        "action_sizes": (1,),
        "start_bounds": start,
        "f": lambda self, x, u: rate(x.T, u[:, 0]),
        "l": lambda self, x, u: x[:, 0].square(),
        "c": lambda self, x: x[:, 0] - 1,
    } | members
    clock = ClockConfig(kind="uniform", steps=steps, low=dt / 2, high=1.5 * dt)
    return ODE(UserTaskConfig(clock=clock, max_step=max_step), type("S", (ODESystem,), members)())


def hold(system, physics, u, dt):
    physics = np.array(physics, dtype=float)
    action = np.broadcast_to(np.reshape(u, (-1, 1, 1)), (len(physics), 1, 1))
    dt = np.broadcast_to(dt, len(physics)).astype(float)
    return system.advance(physics, action, dt, np.random.default_rng(0))


def count_calls(system):
    calls, arguments = [], system.equations.arguments
    system.equations.arguments = lambda name, given: calls.append(name) or arguments(name, given)
    return calls


def robertson(x, u):
    slow, fast = (0.04 + 0.01 * u) * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def relaxation(x, u):
    return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0] + 0.1 * u]


def fast_actuator(x, u):
    return [x[1] - x[0], 1e6 * (u - x[1])]


def chain(x, u):
    return [*x[1:], u - x[0] ** 3]


@pytest.mark.parametrize(
    ("f", "start", "dt"),
    [
        (robertson, [(0.9, 1), 0, 0], 1e4),
        (relaxation, [(1.1, 2), 0], 300.0),
        (fast_actuator, [(0, 1), 0], 1.0),
        (chain, [0] * 7, 2.0),
    ],
)
def test_hard_equations_match_scipy(f, start, dt):
    system = ode(start, f, dt, steps=2)
    physics, u = system.start(3, np.random.default_rng(3)), np.array([-1, 0.3, 1])
    outcome = hold(system, physics, u, dt * np.array([0.6, 1, 1.4]))
    assert not outcome.unstable.any()
    for row, span in enumerate(dt * np.array([0.6, 1, 1.4])):
        exact = solve_ivp(
            lambda _, y, row=row: [*f(y[:-1], u[row]), y[0] ** 2],
            (0, span),
            [*physics[row], 0],
            method="Radau",
            rtol=1e-6,
            atol=1e-12,
        ).y
        np.testing.assert_allclose(outcome.physics[row], exact[:-1, -1], rtol=2e-3)
        assert outcome.cost_rate[row] == pytest.approx(exact[-1, -1] / span, rel=1e-3, abs=1e-9)
        assert outcome.constraint[row, 0] == pytest.approx(exact[0].max() - 1, abs=1e-3)


def test_a_stiff_component_is_watched_as_it_follows_a_moving_target():
    system = ode([0], None, 3.0, steps=1, f=lambda self, t, x, u: 1e6 * (t.sin()[:, None] - x))
    outcome = hold(system, [[0, 0]], 0.0, 3.0)
    assert outcome.physics[0, 0] == pytest.approx(np.sin(3), abs=2e-5)
    assert outcome.constraint[0, 0] == pytest.approx(0, abs=2e-4)
    assert outcome.cost_rate[0] == pytest.approx(0.5 - np.sin(6) / 12, rel=2e-4)


def test_the_stiff_step_has_order_four():
    def error(h):
        x, t = np.array([[0.5]]), np.array([1.0])
        rate = lambda x, t: -2 * t[:, None] * x**2  # noqa: E731
        trial = stiff_step(rate, x, t, np.array([h]), rate(x, t), -4 * x[None], -2 * x**2)
        return np.abs(trial.nodes[[2, 4], 0, 0] - 1 / (1 + (1 + np.array([h / 2, h])) ** 2))

    np.testing.assert_allclose(np.log2(error(0.008) / error(0.004)), [4, 5], atol=0.2)


def test_a_stiff_system_in_float32():
    system = ode([(0, 1), 0], lambda x, u: fast_actuator(x.float(), u.float()), 1.0, steps=2)
    calls = count_calls(system)
    end = hold(system, [[0.5, 0]], 1.0, 1.0).physics[0]
    np.testing.assert_allclose(end, [1 - 0.5 / np.e, 1], rtol=1e-4)
    assert calls.count("f") < 500


def swing(x, u):
    return [x[1], u - 4 * x[0].sin(), x[0] ** 2]


@pytest.mark.parametrize(("f", "tolerance"), [(swing, 1e-9), (robertson, 1e-7)])
@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(f, tolerance, seed):
    """Two components start at exactly 0. A Jacobian's differences magnify roundings."""

    def episodes(second, units, cost):
        scale = torch.tensor(units)[:, None]
        system = ode(
            [(0.5 * units[0], units[0]), 0, 0],
            lambda x, u: (torch.stack(f(x / scale, u)) * scale / second).T,
            0.5 * second,
            l=lambda self, x, u: cost * (x[:, 0] / units[0]).square(),
            c=lambda self, x: x[:, 1] - 0.3 * units[1],
        )
        terms = system.known_terms()
        assert terms.dynamics and terms.cost and terms.constraint
        record = record_episodes(
            system, lambda seen, dt: torch.full((4, 1, 1), 0.5), 4, np.random.default_rng(seed)
        )
        return record.physics / units, record.cost / (cost * second), record.constraint / units[1]

    second, cost, *units = 10 ** np.random.default_rng(seed).uniform(-9, 9, 5)
    for one, other in zip(episodes(1, np.ones(3), 1), episodes(second, units, cost), strict=True):
        np.testing.assert_allclose(other, one, rtol=tolerance, atol=1e-12)


def test_a_smooth_interval_takes_one_step():
    system = ode([(0.5, 1), 0, 0], swing, 0.05, steps=40)
    physics = hold(system, system.start(64, np.random.default_rng(0)), 0.0, 0.4).physics
    calls = count_calls(system)
    hold(system, physics, 0.3, 0.05)
    assert (calls.count("f"), calls.count("l")) == (7, 1)
    system = ode([(0.5, 1), 0, 0], swing, 0.05, max_step=0.01)
    assert not system.simulator.events.finder
    calls = count_calls(system)
    hold(system, physics, 0.3, 0.05)
    assert calls.count("f") == 1 + 5 * 6


@pytest.mark.parametrize("single", [False, True])
def test_a_slow_state_moves_and_its_violation_is_seen(single):
    gain = torch.tensor([[5e-4]], dtype=torch.float32 if single else torch.float64)
    system = ode([300], lambda x, u: u[:, None] @ gain, 0.05, c=lambda self, x: x - 300.02)
    physics = [[300.0]]
    for _ in range(20):
        physics = hold(system, physics, 1.0, 0.01).physics
    assert physics[0, 0] - 300 == pytest.approx(1e-4, rel=1e-6)
    outcome = hold(system, [[300]], 1.0, 100.0)
    assert outcome.physics[0, 0] == pytest.approx(300.05, abs=1e-8)
    assert outcome.constraint[0, 0] == pytest.approx(0.03, abs=1e-8)


def test_a_small_swing_on_a_large_offset_is_resolved():
    system = ode([(1e5, 1e5 + 1), 0], lambda x, u: [x[1], 1e5 - x[0] + u], 3.0)
    end = hold(system, [[1e5 + 1, 0]], 0.0, 5.0).physics[0]
    np.testing.assert_allclose(end - [1e5, 0], [np.cos(5), -np.sin(5)], atol=5e-4)


@pytest.mark.parametrize(("offset", "unit"), [(101325, 1), (-3e7, 1), (1e-3, 1e-9), (2e12, 1e4)])
@pytest.mark.parametrize("speed", [3, 1e4])
def test_a_nonlinear_state_is_integrated_alike_from_any_offset(offset, unit, speed):
    def rate(x):
        return [-speed * (x[0] ** 3 + x[0] - x[1]), -x[1]]

    def shifted(x, u):
        first, second = rate([(x[0] - offset) / unit, x[1]])
        return [unit * first, second]

    system, physics = ode([offset + unit, (2, 2)], shifted, 0.25, steps=9), [[offset + unit, 2]]
    exact = solve_ivp(lambda _, x: rate(x), (0, 2), [1, 2], "Radau", rtol=1e-7, dense_output=True)
    for end in (0.5, 1.0, 1.5, 2.0):
        physics = hold(system, physics, 0.0, 0.5).physics
        assert (physics[0, 0] - offset) / unit == pytest.approx(exact.sol(end)[0], abs=3e-4)


def test_a_stiff_state_that_f_rounds_to_float32_on_an_offset():
    system = ode([(1e4, 1e4 + 1)], lambda x, u: [1e4 * (u - (x[0].float() - 1e4)).double()], 1.0)
    calls = count_calls(system)
    outcome = hold(system, [[1e4]], 0.7, 1.0)
    assert outcome.physics[0, 0] == pytest.approx(1e4 + 0.7, abs=2e-3) and calls.count("f") < 2000


def test_a_thin_obstacle_between_samples_is_seen_and_a_near_miss_is_not():
    centres = np.random.default_rng(0).uniform(0.1, 0.9, 200)
    for radius, hit in ((1e-3, True), (-1e-6, False)):
        system = ode([0], lambda x, u: [u], 1.0, c=lambda self, x, r=radius: r - x.abs())
        worst = hold(system, -centres[:, None], 1.0, 1.0).constraint
        assert ((worst > 0) == hit).all() and worst.max() <= radius


def test_a_cost_that_varies_faster_than_the_state_is_integrated():
    system = ode([0], lambda x, u: [u], 1.0, l=lambda self, t, x, u: (70 * t).sin().square())
    cost = hold(system, [[0, 0]], 1.0, 1.0).cost_rate[0]
    assert cost == pytest.approx(0.5 - np.sin(140) / 280, rel=1e-4)


@pytest.mark.parametrize("stiff", [0.0, 1e6])
@pytest.mark.parametrize(
    ("rate", "bad", "exact"),
    [
        (lambda x: x**2, 5.0, lambda x: x / (1 - x)),
        (lambda x: -x / x.sqrt() / 10, -1.0, lambda x: (np.sqrt(x) - 0.05) ** 2),
    ],
    ids=["blow-up", "NaN"],
)
def test_a_runaway_ends_alone(rate, bad, exact, stiff):
    system = ode([(0.05, 0.1), 0], lambda x, u: [rate(x[0]), stiff * (u - x[1])], steps=2)
    starts = np.array([0.1, bad, 0.2, 0.3])
    calls = count_calls(system)
    outcome = hold(system, np.c_[starts, np.zeros(4)], 1.0, 1.0)
    assert outcome.unstable.tolist() == [False, True, False, False]
    np.testing.assert_allclose(outcome.physics[[0, 2, 3], 0], exact(starts[[0, 2, 3]]), rtol=1e-4)
    assert calls.count("f") < (4000 if stiff else 2000)


def test_a_diverged_episode_is_not_counted_safe():
    system = ode([(-0.1, 20)], lambda x, u: [x[0] ** 2], c=lambda self, x: -1 - x.abs())
    record = record_episodes(
        system, lambda seen, dt: torch.zeros(20, 1, 1), 20, np.random.default_rng(0)
    )
    metrics = summarise(system, record)
    assert 0 < metrics["unstable_episodes"] == 20 * metrics["violation_rate"] < 20
    assert np.isfinite(record.cost).all() and np.isfinite(record.physics).all()


@pytest.mark.parametrize("lag", [0, 1e-7])
def test_dry_friction_sticks_and_slips_in_few_steps(lag):
    def f(x, u):
        return [x[1], 2 * (x[2] if lag else u) - x[1].sign(), (u - x[2]) / lag if lag else 0]

    system = ode([0, 0, 0], f, steps=2)
    calls = count_calls(system)
    outcome = hold(system, [[0, 0.02, 0], [0, 0.02, 0]], [0.2, 1.0], 0.1)
    stopped, sliding = [0.02**2 / 1.2, 0], [0.002 + 0.005, 0.12]
    np.testing.assert_allclose(outcome.physics[:, 0], [stopped[0], sliding[0]], atol=3e-4)
    np.testing.assert_allclose(outcome.physics[:, 1], [stopped[1], sliding[1]], atol=5e-3)
    assert not outcome.unstable.any() and calls.count("f") < (1500 if lag else 600)


def test_a_square_wave_is_not_taken_for_friction():
    system = ode(
        [0], None, 1.0, max_step=0.06, f=lambda self, t, x, u: ((7.3 * t) % 1 < 0.5).double()
    )
    assert hold(system, [[0, 0]], 0.0, 1.0).physics[0, 0] == pytest.approx(3.8 / 7.3, rel=0.02)


def test_f_may_refuse_states_that_only_a_trial_step_reaches():
    def f(x, u):
        assert x.abs().max() < 3
        return [-30 * x[0]]

    assert hold(ode([1], f), [[1]], 0.0, 0.3).physics[0, 0] == pytest.approx(np.exp(-9), rel=1e-2)
