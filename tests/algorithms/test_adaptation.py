"""What follows the episodes: units, prices, margins, hard episodes and ends."""

import math

import numpy as np
import pytest
import torch
from support import differences, learner, system_of

from epi_lightning import EpiError, ODESystem
from epi_lightning.algorithms import _scouting
from epi_lightning.algorithms._rollout import Rollout
from epi_lightning.envs._episodes import draw_scenarios
from epi_lightning.networks._spread import Spread
from epi_lightning.training._hard_episodes import HardEpisodes

SAFE_AT_ONCE = "algorithm.safety_end=0", "algorithm.safety_start=0"


def test_a_few_wild_episodes_do_not_move_a_spread_and_an_early_one_is_forgotten():
    spread, calm = Spread(1), 5 + 2 * torch.randn(200, 50, 1)
    wild = calm.clone()
    wild[:, :10] *= 1e6
    spread.update(wild)
    assert spread.size.item() == pytest.approx(2, rel=0.05)
    for _ in range(60):
        spread.update(calm / 100)
    assert spread.size.item() == pytest.approx(0.02, rel=0.05)


def adapted(worst_in_margins, iterations=1, progress=0.6):
    """The changes of ln δ and ln price, where each episode's worst c is the given one."""
    algorithm, batches = learner("oscillator", "episodes=100", *SAFE_AT_ONCE)
    rollout, caution = Rollout.of(next(batches), 1), algorithm.caution
    caution.unit.update = lambda values: None
    caution.log_price += 1
    before = torch.cat([caution.log_margin, caution.log_price])
    for _ in range(iterations):
        rollout.constraint[:] = torch.tensor(worst_in_margins)[:, None] * caution.clearance
        caution.measure(rollout, progress, algorithm.temper)
    return (torch.cat([caution.log_margin, caution.log_price]) - before).tolist()


@pytest.mark.parametrize(
    ("worst", "margin", "price"),
    [
        ([-1.0] * 100, -1, 0),
        ([-1.0] * 98 + [0.5] * 2, 1, 0),
        ([3.0] * 100, 0, 1),
        ([-50.0] * 100, 0, -1),
    ],
    ids=["all at the margin", "a tail violates", "the price is too low", "nobody is near"],
)
def test_the_price_answers_the_bulk_and_the_margin_the_tail(worst, margin, price):
    assert np.sign(adapted(worst)).tolist() == [margin, price]


def test_the_margin_does_not_narrow_at_the_end():
    assert adapted([-1.0] * 100, progress=0.9) == [0, 0]


def test_a_constraint_that_cannot_be_kept_has_a_bounded_price_and_margin():
    assert adapted([9.0] * 100, iterations=300) == pytest.approx([0, math.log(100) - 1])


def test_hard_episodes_come_back_with_offspring_and_rare_clocks_and_then_retire():
    system, rng = system_of("oscillator", "task.clock.steps=12"), np.random.default_rng(0)
    batch = next(learner("oscillator", "episodes=32")[1])
    hard = HardEpisodes(0.375, system.config.clock, {})
    first = hard.choose(draw_scenarios(system, 32, rng), rng)
    batch["next", "constraint"][:] = -1.0
    batch["next", "constraint"][[7, 20, 25], 3] = torch.tensor([2.0, 1.0, 9.0])[:, None]
    batch["constraint_at_end"][25, 0] = 1.0  # it began unsafe, so no policy could help
    hard.remember(batch)

    fresh = draw_scenarios(system, 32, rng)
    second, parents = hard.choose(fresh, rng), first[np.array([7, 20])]
    hard.mark(batch)
    assert (batch["replayed"][:, 0].sum(), batch["fresh"][:, 0].sum()) == (2, 20)
    for name in ("physics", "intervals"):
        assert np.array_equal(getattr(second, name)[:2], getattr(parents, name))
        assert np.array_equal(getattr(second, name)[12:], getattr(fresh, name)[12:])
    inherited = [
        (getattr(second, name)[2:8, None] == getattr(parents, name)).all(-1).any(-1)
        for name in ("physics", "intervals")
    ]
    assert (inherited[0] != inherited[1]).all()
    assert second.intervals[8:12].max(1).min() > np.quantile(fresh.intervals.max(1), 0.8)
    np.testing.assert_allclose(second.intervals.sum(1), 2.5)

    batch["next", "constraint"][0, 3] = 50.0
    kept = []
    for _ in range(14):
        hard.remember(batch)
        again = hard.choose(draw_scenarios(system, 32, rng), rng)
        kept.append(all(np.array_equal(vars(again)[k][0], v[0]) for k, v in vars(parents).items()))
    assert kept[:11] == [True] * 11 and not any(kept[11:])


class Docking(ODESystem):
    """Only the end costs much: the best push is constant, and ends at 1 / (1 + 10 * 2)."""

    action_sizes, start_bounds = (1,), [(0.9, 1.1)]

    def f(self, x, u):
        return u

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 5

    def final_cost(self, x):
        return 10 * x[:, 0] ** 2


class Sprint(ODESystem):
    """Least time: l is constant, so only the end of an episode can teach."""

    action_sizes, start_bounds = (1,), [(-1.0, -0.1)]

    def f(self, x, u):
        return u

    def l(self, x, u):
        return torch.ones(len(x))

    def c(self, x):
        return -5 - x[:, 0]

    def succeeded(self, x):
        return x[:, 0] > 0


def trained_batch(system, iterations):
    task = {"name": f"{__name__}:{system.__name__}", "clock": {"low": 0.08, "high": 0.12}}
    sizes = ["episodes=32", "task.clock.steps=20", "algorithm.minibatch=128"]
    sizes += ["algorithm.actor_steps=5", "algorithm.critic_steps=5"]
    algorithm, batches = learner({"task": task}, f"iterations={iterations}", *sizes)
    for batch in batches:
        algorithm.training_step(batch)
    return batch


def test_a_final_cost_is_traded_against_the_running_one():
    batch = trained_batch(Docking, 50)
    spent = -(batch["next", "reward"].sum(1) / batch["state"][:, 0, :1] ** 2).mean()
    assert spent == pytest.approx(10 / 21, rel=0.03)


def test_a_success_is_hurried():
    batch = trained_batch(Sprint, 40)
    assert batch["action"].clamp(max=1).mean() > 0.9


def test_the_critic_is_believed_past_the_clocks_end_only_where_the_state_has_settled():
    algorithm, batches = learner("oscillator")
    algorithm.training_step(next(batches))
    rollout = algorithm.read(next(batches))
    rollout.next_state[-1] = rollout.state[9]
    rollout.next_state[-1, 0] += 3 * algorithm.state_spread.size
    own, slope = algorithm.critics.with_gradient(rollout.next_state[-1])
    values = algorithm.evaluate_critics(rollout)
    steady = rollout.cost_rate[-1, 0] / -algorithm.horizon.log_discount
    torch.testing.assert_close(values.later[-1, :, 0], torch.cat([steady[None], own[1:, 0]]))
    torch.testing.assert_close(values.later_gradient[-1, 1:, 0], slope[1:, 0])
    assert slope[0, 0].norm() > 1e6 * values.later_gradient[-1, 0, 0].norm()


def test_a_constraint_has_a_price_though_the_returns_do_not_vary():
    algorithm, _ = learner("oscillator", *SAFE_AT_ONCE)
    algorithm.return_spread.size.zero_()
    free, costly = (algorithm.price(torch.full((12, 4, 2), slope)) for slope in (0.0, 3.0))
    assert (free, costly) == (0, pytest.approx(2 * 0.2 * 2.5 * 3))


@pytest.mark.parametrize("outcome", ["finds", "raises"])
def test_a_scouted_policy_is_adopted_and_then_moved_gently(outcome, monkeypatch):
    algorithm, batches = learner("oscillator", "iterations=100", "algorithm.action_step=0.5")
    better, looked = algorithm.make_policy(), []

    def scout(*_):
        looked.append(algorithm.progress)
        if outcome == "raises":
            raise EpiError("f is not defined there")
        return 1.0, better

    monkeypatch.setattr(_scouting, "scout", scout)
    for _, batch in zip(range(25), batches, strict=False):
        algorithm.training_step(batch)
    assert looked == [0.24]
    adopted = not differences(algorithm.policy.state_dict(), better.state_dict())
    assert adopted == (outcome == "finds") == (algorithm.action_step < 0.01)
    assert adopted == (algorithm.safety_ramp() == 1)
