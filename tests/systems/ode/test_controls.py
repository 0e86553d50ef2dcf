"""Limits on the control and on its rate, the previous control, and final constraints."""

import numpy as np
import pytest
import torch
from support import tiny_fit

import epi_lightning as epi
from epi_lightning import EpiError, ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.ode._task import ODE

CLOCK = {"kind": "fixed", "dt": 0.5, "duration": 1.5}


class Cart(ODESystem):
    action_sizes = (1,)
    control_bounds = (0, 4)
    start_bounds = (1.0,)

    def f(self, x, u):
        return u

    def l(self, x, u):
        return x[:, 0]

    def c(self, x):
        return x[:, 0] - 100


def cart(delay=0.0, **members):
    config = UserTaskConfig(clock=ClockConfig(**CLOCK), delay=delay)
    return ODE(config, type("Mine", (Cart,), members)())


def run(system, controls=(1, 3, 2)):
    waiting = iter(controls)

    def control(seen, dt):
        return torch.full((len(dt), 1, 1), next(waiting) / 2 - 1)

    return record_episodes(system, control, 2, np.random.default_rng(0))


@pytest.fixture(params=["its own code", "its graph"])
def path(request):
    return lambda system: system.for_training() if request.param == "its graph" else system


def test_a_limit_on_power_reads_the_control_that_acts(path):
    system = path(cart(c=lambda self, x, u: x[:, 0] * u[:, 0] - 8.5))
    record = run(system)  # x passes 1, 1.5, 3 and 4
    np.testing.assert_allclose(record.constraint[:, 0, 0], [1.5 - 8.5, 9 - 8.5, 8 - 8.5])
    assert problem_of(system).observation_dim == 1


def test_a_late_control_is_limited_once_it_has_arrived(path):
    record = run(path(cart(0.25, c=lambda self, x, u: u[:, 0] - 2.5)), (1, 3, 1))
    np.testing.assert_allclose(record.constraint[:, 0, 0], [-1.5, 0.5, 0.5])


@pytest.mark.parametrize("delay", [0.0, 0.1])
@pytest.mark.parametrize(("first", "moves"), [(None, [1, 4, 1]), (0.5, [0.25, 4, 1])])
def test_a_change_of_control_is_charged_while_the_new_one_is_held(path, delay, first, moves):
    system = cart(
        delay, l=lambda self, x, u, u_prev: (u - u_prev)[:, 0] ** 2, initial_control=first
    )
    held = [0.5 + delay * (first is None), 0.5, 0.5 - delay]  # a declared control acts first
    np.testing.assert_allclose(run(path(system)).cost, np.dot(moves, held))


def test_a_final_constraint_holds_only_where_the_episode_ends(path):
    def ends(wanted, **members):
        system = cart(final_constraint=lambda self, x: {"far": wanted - x[:, 0]}, **members)
        assert problem_of(system).constraint_names == ("c", "far")
        return run(path(system))

    assert not ends(3.9).violated.any()
    missed = ends(4.1)
    assert missed.violated[:, 0].tolist() == [False, False, True]
    assert missed.constraint[-1, 0, 1] == pytest.approx(0.1)
    early = ends(3.9, succeeded=lambda self, x: x[:, 0] > 2)
    assert early.violated[:, 0].tolist() == [False, True]


def test_a_control_with_a_default_is_given():
    assert cart(c=lambda self, x, u=None: u[:, 0] - 9).held_controls == 1


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"control_rate_bounds": [(1, 2)]}, "around 0"),
        ({"control_rate_bounds": [1, 2]}, "each of the 1 controls"),
        ({"control_rate_bounds": "fast"}, "control_rate_bounds"),
        ({"initial_control": 5}, "outside control_bounds"),
        ({"initial_control": (1, 2)}, "must hold 1"),
        ({"f": lambda self, x, u, u_prev: u}, "only l and c"),
        ({"terminated": lambda self, x, u: u[:, 0] > 1}, "only f, l and c"),
    ],
)
def test_a_mistake_is_named(members, words):
    with pytest.raises(EpiError, match=words):
        cart(**members)


class Slewed(Cart):
    control_rate_bounds = (-0.2, 0.6)
    initial_control = 1.0


@pytest.mark.parametrize("announced", [True, False])
def test_bounds_on_the_rate_hold_whatever_the_network_wants(announced):
    summary = tiny_fit({"task": {"name": Slewed, "clock": {"announced": announced}}})
    policy, memory = epi.load_policy(summary["run_dir"], physical=True), None
    last, dt = torch.ones(500), 0.02 + torch.rand(30, 500)
    for step in range(30):
        torch.nn.init.constant_(policy.network.layers[-1].bias, 50.0 * (-1) ** (step // 4))
        u, memory = policy.step(torch.randn(500, 1, 1), dt[step], memory)
        rate = (u.flatten() - last) / dt[max(0, step - announced)]
        assert rate.min() > -0.2001 and rate.max() < 0.6001
        assert rate.max() > 0.599 or rate.min() < -0.199
        last = u.flatten()
    with pytest.raises(EpiError, match=r"policy\.step"):
        policy(torch.zeros(1, 1, 1), torch.ones(1))
