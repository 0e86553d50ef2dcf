"""A run on a series: what it learns, and what its certificate may claim."""

from pathlib import Path

import numpy as np
import pytest
import torch
from exported import export
from support import learner, tiny_fit

import epi_lightning as epi
from epi_lightning.certificate._bound import risk_bound
from epi_lightning.training._traces import read_traces
from epi_lightning.verification.trials._performance import performance

RECORD = np.random.default_rng(0).uniform(0, 1, 1000)
CLOCK = {"dt": 1, "duration": 4}


class Buyer(epi.ODESystem):
    action_sizes, state_names, start_bounds = (1,), ("stock",), [(0, 1)]

    def __init__(self, spike=0, held_out=0.2, every=1.0):
        values = np.where(np.arange(1000) == (spike or -1), 20, RECORD)
        self.signals = {"price": epi.Series(values, every, preview=1, held_out=held_out)}

    def f(self, x, u, p):
        return u - x + p.price[:, None]

    def l(self, x, u, p):
        return p.price * u[:, 0] + u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 5


def config(**arguments):
    return {"task": {"name": Buyer, "clock": CLOCK, "arguments": arguments}, "run_dir": "run"}


@pytest.mark.parametrize("every", [1.0, 0.25])
def test_the_slope_of_the_cost_is_the_mean_price_of_its_own_interval(every):
    algorithm, batches = learner(config(every=every))
    rollout = algorithm.read(next(batches))
    first = np.abs(rollout.observation[..., 0, 1, None].numpy() - RECORD).argmin(-1)
    mean = RECORD[first[..., None] + np.arange(round(1 / every))].mean(-1)
    slope = algorithm.models.cost_gradients(rollout, 0.0)[1] - 2 * rollout.applied
    np.testing.assert_allclose(slope[..., 0], mean, atol=1e-5)


@pytest.mark.slow
def test_a_certificate_counts_only_windows_that_do_not_overlap():
    short = ["iterations=2", "episodes=4", "trainer.enable_progress_bar=false"]
    found = epi.fit(config(), short)["certificate"]
    assert found["certified"] and found["episodes"] > 10**5 and found["data"]["windows"] == 35
    assert found["risk_bound"] == risk_bound(0, 35, 0.95) <= found["risk"] == 0.09
    assert "the last 200" in found["covers"] and "taken to be exact" in found["covers"]
    assert [it.name for it in read_traces(Path("run"), 2).traces[:2]] == ["stock", "price"]
    assert epi.load_policy("run").observation_names == [["stock", "price", "price+1"]]
    header = export("run", "buyer.c").with_suffix(".h").read_text()
    assert '"price+1", trained from' in header and '"risk": 0.09' in header

    strict = epi.verify("run", risk=0.01, search=500, jobs=1)
    assert not strict["certified"] and strict["risk_bound"] > 0.08
    assert strict["long_run"]["cost_rate"] == pytest.approx(
        strict["long_run"]["cost_rates"][0], 0.3
    )
    epi.render("run", "worst.png", replay=strict["worst_case"]["file"])
    quick = {"risk": 0.01, "search": 0, "margins": False, "jobs": 1}
    whole = epi.verify("run", ["task.arguments.held_out=0"], **quick)
    assert whole["certified"] and "no other data is covered" in whole["covers"]
    with pytest.raises(epi.EpiError, match="spacing of the preview"):
        epi.verify("run", ["task.arguments.every=2"], **quick)


@pytest.mark.slow
def test_a_failed_test_shows_training_none_of_the_held_out_data():
    summary = tiny_fit(config(spike=900), "risk=0.001", "extra_iterations=3")
    stored = torch.load("run/checkpoints/last.ckpt")
    assert summary["certificate"]["violations"] and len(stored["tests"]["counts"]) > 1
    assert stored["ranges"]["observation"][1, 0, 1:].max() <= 1
    assert not epi.verify("run", search=0, margins=False, jobs=1)["certified"]


class Store(epi.ODESystem):
    """One day in five is calm, and then no control keeps it from emptying."""

    action_sizes, start_bounds = (1,), [(-0.1, 0.1)]
    signals = {
        "wind": epi.Series((1 + RECORD.reshape(-1, 4)) * (np.arange(250) % 5 > 0)[:, None], 1)
    }

    def f(self, x, u, p):
        return p.wind[:, None] - 0.5 + 0.05 * u

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return -1 - x[:, 0]


@pytest.mark.slow
def test_a_day_that_recurs_is_tested_though_it_is_no_new_data():
    task = {"name": Store, "clock": CLOCK}
    found = tiny_fit({"task": task}, "risk=0.2")["certificate"]
    assert not found["certified"] and found["violations"] == 10
    assert (found["episodes"], found["data"]["windows"]) == (50, 40)


def test_a_cost_rate_drifts_only_beyond_chance_and_after_the_first_episode():
    noise = np.random.default_rng(0).exponential(size=(200, 10))
    assert not performance(noise + 9 * (np.arange(10) == 0))["drift"]
    assert performance(noise + 0.1 * np.arange(10))["drift"] == "up"
    assert performance(noise[:0]) is None


class Follower(epi.ODESystem):
    """It takes several decisions to cross its range, so resting short of a set point would pay."""

    action_sizes, start_bounds = (1,), [(-1, 1)]
    signals = {"wanted": epi.Steps(-1, 1, hold=(3, 15))}

    def f(self, x, u):
        return 0.5 * u

    def l(self, x, u, p):
        return (x[:, 0] - p.wanted) ** 2

    def c(self, x):
        return x[:, 0] - 9


@pytest.mark.slow
def test_a_policy_rests_at_its_set_point_and_does_not_hedge_against_the_next():
    task = {"name": Follower, "clock": {"dt": 1, "duration": 20}}
    epi.fit({"task": task, "run_dir": "run"}, ["iterations=60", "episodes=32", "risk=0.5"])
    policy, wanted = epi.load_policy("run"), torch.tensor([[-0.8], [0.8]])
    x = torch.zeros(2, 1)
    for _ in range(30):
        x = x + 0.5 * policy(torch.stack([x, wanted], -1), torch.ones(2))[:, 0].detach()
    np.testing.assert_allclose(x, wanted, atol=0.04)
