import math

import pytest
import torch
from scipy.integrate import quad

from epi_lightning.epigraph._targets import (
    constraint_targets,
    discounted_time,
    epigraph_returns,
    later_share,
    return_targets,
    time_until,
)

STEPS, EPISODES = 9, 4


@pytest.fixture
def last():
    flags = torch.rand(STEPS, EPISODES) < 0.25
    flags[-1] = True
    return flags


def horizons(last, step, episode, trace):
    """Each n-step return's last step, and its weight in the λ-mixture."""
    end = next(t for t in range(step, STEPS) if last[t, episode])
    return [(t, trace ** (t - step) * (1 if t == end else 1 - trace)) for t in range(step, end + 1)]


def n_step_return(cost, decay, value, step, end):
    total = value[end]
    for t in range(end, step - 1, -1):
        total = cost[t] + decay[t] * total
    return total


def n_step_maximum(c, decay, total, step, end):
    for t in range(end, step - 1, -1):
        total = (1 - decay[t]) * c[t] + decay[t] * max(c[t], total)
    return total


def test_discounted_time_is_the_integral():
    wanted, _ = quad(lambda t: 0.4**t, 0, 0.7)
    assert discounted_time(torch.tensor(0.7), math.log(0.4)).item() == pytest.approx(wanted)


@pytest.mark.parametrize("trace", [0.0, 0.7, 1.0])
def test_return_targets_match_a_slow_loop(last, trace):
    cost, decay, value = torch.rand(3, STEPS, EPISODES)
    found = return_targets(cost, decay, value, torch.full_like(cost, trace), last)
    for step in range(STEPS):
        for e in range(EPISODES):
            wanted = sum(
                weight * n_step_return(cost[:, e], decay[:, e], value[:, e], step, end)
                for end, weight in horizons(last, step, e, trace)
            )
            assert found[step, e] == pytest.approx(float(wanted), abs=1e-5)


def test_constraint_targets_match_a_slow_loop(last):
    worst, decay = torch.randn(STEPS, EPISODES, 1), torch.rand(STEPS, EPISODES)
    found = constraint_targets(worst, decay, last)
    for step in range(STEPS):
        for e in range(EPISODES):
            end = horizons(last, step, e, 1.0)[-1][0]
            wanted = n_step_maximum(worst[:, e, 0], decay[:, e], -math.inf, step, end)
            assert found[step, e, 0] == pytest.approx(float(wanted), abs=1e-5)


def test_the_later_share_is_that_of_a_penalty_which_is_exponential_and_then_quadratic(last):
    worst, softness = torch.randn(STEPS, EPISODES, 1, requires_grad=True), torch.tensor(0.7)
    found = later_share(worst.detach(), softness, last)
    for step in range(STEPS):
        for e in range(EPISODES):
            end = horizons(last, step, e, 1.0)[-1][0]
            level = worst[step : end + 1, e] / softness
            penalty = level.exp().where(level < 0, 1 + level + level**2 / 2)
            slopes = torch.autograd.grad(penalty.sum(), worst)[0]
            own = slopes[step, e, 0] / slopes.sum()
            assert found[step, e, 0] == pytest.approx(1 - float(own), abs=1e-5)


def test_the_undiscounted_maximum_stops_at_an_episodes_end():
    worst = torch.tensor([-3.0, -1, -2, 5, -4])[:, None, None]
    last = torch.tensor([False, False, True, False, True])[:, None]
    found = constraint_targets(worst, torch.ones(5, 1), last)
    assert found.flatten().tolist() == [-1, -1, -2, 5, -4]
    assert later_share(worst, torch.tensor(1e-3), last).flatten().tolist() == [1, 0, 0, 0, 0]
    assert time_until(worst == -1, torch.full((5, 1), 0.5), last).flatten().tolist() == [
        0.5,
        0,
        *[math.inf] * 3,
    ]


def test_epigraph_returns_mix_after_the_maximum(last):
    cost, h, of_return, of_constraint, z = torch.randn(5, STEPS, EPISODES, 1)
    decay = torch.rand(STEPS, EPISODES)
    found = epigraph_returns(
        cost, h, of_return, of_constraint, decay, last, 0.8, lambda t, a, b: b.maximum(a - z[t])
    )
    for step in range(STEPS):
        for e in range(EPISODES):
            wanted = torch.zeros(3)
            for end, weight in horizons(last, step, e, 0.8):
                a = n_step_return(cost[:, e, 0], decay[:, e], of_return[:, e, 0], step, end)
                b = n_step_maximum(h[:, e, 0], decay[:, e], of_constraint[end, e, 0], step, end)
                wanted += weight * torch.stack([a, b, max(b, a - z[step, e, 0])])
            torch.testing.assert_close(torch.cat([column[step, e] for column in found]), wanted)
