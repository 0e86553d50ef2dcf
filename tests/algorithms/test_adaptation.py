"""What follows the episodes: units, prices, margins and ends."""

import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from support import ROOT, differences, learner

from epi_lightning import ODESystem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.formats._weights import upgraded_weights
from epi_lightning.networks._spread import Spread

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


def adapt(algorithm, rollout, progress, multiplier=0.0):
    value, by_action = torch.ones(rollout.dt.shape[1], 1), 0 * rollout.action[:, :, None]
    weights = by_action, multiplier * value, value
    algorithm.constraints.adapt(rollout, *weights, progress, algorithm.config)


def adapted(worst_in_margins, iterations=1, progress=0.6):
    """The changes of ln δ and ln price, where each episode's worst c is the given one."""
    algorithm, batches = learner("oscillator", "episodes=100", *SAFE_AT_ONCE)
    rollout, weights = Rollout.of(next(batches), 1), algorithm.constraints
    weights.log_multiplier += 1
    before = torch.cat([weights.log_back_off, weights.log_multiplier])
    for _ in range(iterations):
        rollout.constraint[:] = torch.tensor(worst_in_margins)[:, None] * weights.clearance
        adapt(algorithm, rollout, progress)
    return (torch.cat([weights.log_back_off, weights.log_multiplier]) - before).tolist()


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


def test_hard_episodes_alone_widen_a_margin_only_so_far():
    algorithm, batches = learner("oscillator", "episodes=100", *SAFE_AT_ONCE)
    rollout, weights = Rollout.of(next(batches), 1), algorithm.constraints
    rollout.fresh[:10] = False
    for _ in range(100):
        rollout.constraint[:] = -weights.clearance
        rollout.constraint[:, :10] = 1.0
        adapt(algorithm, rollout, 0.6)
    assert 0.18 < weights.back_off.item() < 0.25


@pytest.mark.parametrize(("share_of_the_return", "widens"), [(1e-4, True), (0.1, False)])
def test_an_installed_plant_tolerates_fewer_violations_where_room_is_cheap(
    share_of_the_return, widens
):
    settings = "episodes=100", "task.delay=0.01", "algorithm.violation_target=0.03"
    algorithm, batches = learner("oscillator", *settings, *SAFE_AT_ONCE)
    rollout, weights = Rollout.of(next(batches), 1), algorithm.constraints
    rollout.constraint[:] = -weights.clearance
    rollout.constraint[:, -1] = 0.1 * weights.clearance
    before = weights.back_off
    adapt(algorithm, rollout, 0.6, share_of_the_return / weights.clearance)
    assert (weights.back_off > before) == widens and weights.back_off != before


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


@pytest.mark.slow
def test_a_final_cost_is_traded_against_the_running_one():
    batch = trained_batch(Docking, 50)
    spent = -(batch["next", "reward"].sum(1) / batch["state"][:, 0, :1] ** 2).mean()
    assert spent == pytest.approx(10 / 21, rel=0.03)


@pytest.mark.slow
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
    values = algorithm.evaluation.values(rollout, 0.0)
    steady = rollout.cost_rate[-1, 0] / -algorithm.horizon.log_discount
    torch.testing.assert_close(values.later[-1, :, 0], torch.cat([steady[None], own[1:, 0]]))
    torch.testing.assert_close(values.later_gradient[1:, 0], slope[1:, 0])
    assert slope[0, 0].norm() > 1e6 * values.later_gradient[0, 0].norm()


def test_a_constraint_has_a_multiplier_though_the_returns_do_not_vary():
    weights = learner("oscillator")[0].constraints
    units = (weights.cost_of_a_move(torch.full((12, 4, 2), slope)) for slope in (0.0, 3.0))
    free, costly = (weights.multipliers(2.0, unit) for unit in units)
    assert (free, costly) == (0, pytest.approx(2 * 0.2 * 2.5 * 3))


@pytest.mark.parametrize(
    "name", ["MultiplierFloor", "IgnoringSaturated", "CheapRoom", "Settledness"]
)
def test_each_ablations_part_is_the_one_that_trains(name):
    algorithm, batches = learner(
        "oscillator",
        *(f"algorithm.name={ROOT}/benchmarks/without.py:{name}", "task.delay=0.01", *SAFE_AT_ONCE),
    )
    kinds = type(algorithm.constraints), type(algorithm.evaluation)
    (part,) = (it for it in kinds if not it.__module__.startswith("epi_lightning."))
    (method,) = (key for key, value in vars(part).items() if callable(value))
    with patch.object(part, method, autospec=True, side_effect=getattr(part, method)) as swapped:
        assert "fault" not in algorithm.training_step(next(batches))
    assert swapped.called


def test_only_an_action_that_is_held_long_gets_a_wider_margin():
    def targets(intervals, hold_margin):
        clock = f"task.clock={{kind: list, intervals: {intervals}}}"
        algorithm, batches = learner("mpe_line", clock, f"algorithm.hold_margin={hold_margin}")
        rollout = algorithm.read(next(batches))
        clearance = algorithm.constraints.clearance
        return algorithm.evaluation.constraint_heads(rollout, clearance)[0][-1] / clearance

    even, uneven = [0.01, 0.01, 0.01, 0.015], [0.001] * 9 + [0.091]
    assert torch.equal(targets(even, 0), targets(even, 2))
    added = targets(uneven, 2) - targets(uneven, 0)
    assert added.max() == pytest.approx(2 * (9.1 - 2), rel=0.02) and added.min() >= 0


class Drift(ODESystem):
    action_sizes = (1,)
    start_bounds = [(-1.0, 1.0)]

    def f(self, x, u):
        return u

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return x - 0.5


class DriftWithAnAlarm(Drift):
    def c(self, x):
        return {"distance": x[:, 0] - 0.5, "alarm": (x[:, 0] < 0) * 2.0 - 1}


@pytest.mark.parametrize(
    ("system", "learned", "last"),
    [
        ("Drift", [], 0.003),
        ("Drift", ["dynamics", "cost", "constraint"], 0.003),
        ("DriftWithAnAlarm", [], 0.05),
        ("DriftWithAnAlarm", ["dynamics"], 0.05),
    ],
)
def test_noise_fades_unless_a_constraint_is_an_indicator(system, learned, last):
    words = [f"task.name={__file__}:{system}", *(f"algorithm.{it}=learned" for it in learned)]
    (algorithm, batches), (resumed, _) = (learner("plants/van_der_pol", *words) for _ in range(2))
    algorithm.training_step(next(batches))
    resumed.load_state_dict(algorithm.state_dict())
    algorithm.progress = resumed.progress = 1.0
    assert algorithm.noise == resumed.noise == pytest.approx(last)


def test_a_run_that_was_stored_before_its_constraints_were_told_apart_opens():
    algorithm, _ = learner("oscillator", "algorithm.constraint=learned")
    stored = algorithm.state_dict()
    del stored["models.graded"]
    assert not differences(upgraded_weights(stored, algorithm.state_dict()), algorithm.state_dict())
