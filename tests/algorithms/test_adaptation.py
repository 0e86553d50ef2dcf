"""What follows the episodes: units, multipliers, back-offs and ends."""

import copy
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import binom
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


@pytest.fixture(scope="module")
def batch():
    algorithm, batches = learner("oscillator", "episodes=100", *SAFE_AT_ONCE)
    return algorithm, Rollout.of(next(batches), 1)


@pytest.fixture
def dual(batch):
    """Weights, and a step that gives the changes of ln δ and ln multiplier.

    Each episode's worst c is given in back-offs. With `screened`, the nearest that fresh episodes
    came, the first half of the batch are near misses.
    """
    weights, rollout = copy.deepcopy((batch[0].constraints, batch[1]))
    config = batch[0].config
    weights.log_multiplier += 1
    weights.screened.fill_(False)

    def step(worst, screened=None, iterations=1, progress=0.6):
        before = torch.cat([weights.log_back_off, weights.log_multiplier])
        rollout.fresh[:50] = screened is None
        for _ in range(iterations):
            if screened is not None:
                weights.take_screening(screened * weights.clearance.expand(3, -1))
            rollout.constraint[:] = torch.tensor(worst)[:, None] * weights.clearance
            weights.adapt(rollout, progress, config)
        return (torch.cat([weights.log_back_off, weights.log_multiplier]) - before).tolist()

    return SimpleNamespace(weights=weights, step=step, config=config, rollout=rollout)


@pytest.mark.parametrize(
    ("worst", "back_off", "multiplier"),
    [
        ([-1.0] * 100, -1, 0),
        ([-1.0] * 98 + [0.5] * 2, 1, 0),
        ([3.0] * 100, 0, 1),
        ([-50.0] * 100, 0, -1),
    ],
    ids=["all at the back-off", "a tail violates", "the multiplier is too low", "nobody is near"],
)
def test_unscreened_the_multiplier_answers_the_bulk_and_the_back_off_the_tail(
    dual, worst, back_off, multiplier
):
    assert np.sign(dual.step(worst)).tolist() == [back_off, multiplier]


@pytest.mark.parametrize("episodes", [8, 30])
@pytest.mark.parametrize("times", [0.5, 2])
def test_unscreened_a_small_batch_balances_near_the_target(dual, episodes, times):
    def widening(violating):
        worst = torch.tensor([1.0] * violating + [-1.0] * (episodes - violating))[:, None]
        return dual.weights._by_the_batch(worst, 0.6, dual.config)[1].item()

    chances = binom.pmf(range(3), episodes, times * dual.config.violation_target)
    assert (chances @ list(map(widening, range(3))) > 0) == (times > 1)


def test_unscreened_the_back_off_does_not_narrow_at_the_end(dual):
    assert dual.step([-1.0] * 100, progress=0.99) == [0, 0]


def test_unscreened_the_episodes_that_are_run_again_do_not_count(dual):
    def change(run_again):
        dual.rollout.constraint[:, :10] = run_again * dual.weights.clearance
        dual.rollout.constraint[:, 10:] = -dual.weights.clearance
        before = dual.weights.log_back_off.item()
        dual.weights.adapt(dual.rollout, 0.6, dual.config)
        return dual.weights.log_back_off.item() - before

    dual.step([-1.0] * 100)
    dual.rollout.fresh[:10] = False
    assert 0 > change(9.0) == pytest.approx(change(-1.0), abs=1e-6)


@pytest.mark.parametrize(
    ("near_misses", "screened", "back_off", "multiplier"),
    [(-3.0, -3.0, -1, -1), (-3.0, 1.0, 1, 1), (1.0, 1.0, 0, 1), (1.0, -3.0, -1, 1)],
    ids=[
        "all are far",
        "only fresh episodes violate",
        "the multiplier cannot hold this back-off",
        "only near misses violate",
    ],
)
@pytest.mark.parametrize("others", [-9.0, 9.0])
def test_screened_the_multiplier_answers_any_violation_and_the_back_off_fresh_episodes(
    dual, near_misses, screened, back_off, multiplier, others
):
    changes = dual.step([near_misses] * 50 + [others] * 50, screened)
    assert np.sign(changes).tolist() == [back_off, multiplier]


@pytest.mark.parametrize("screened", [None, 9.0])
def test_a_constraint_that_cannot_be_kept_has_a_bounded_multiplier_and_back_off(dual, screened):
    back_off, multiplier = dual.step([9.0] * 100, screened, iterations=300)
    assert back_off == 0 < multiplier
    assert dual.step([9.0] * 100, screened) == [0, 0]


@pytest.mark.parametrize(("bulk", "is_high"), [(-3.0, False), (0.0, True)])
def test_screened_a_multiplier_winds_up_for_the_bulk_and_not_for_a_few(dual, bulk, is_high):
    dual.step([1.0] * 50 + [bulk] * 50, 1.0, iterations=100)
    assert (dual.weights.log_multiplier.exp() > 5) == is_high


def test_an_episode_that_starts_unsafe_moves_no_multiplier_up(dual):
    dual.rollout.constraint_at_start[:] = 1.0
    assert dual.step([9.0] * 100)[1] <= 0 and dual.step([9.0] * 100, -3.0)[1] <= 0


@pytest.mark.parametrize("violated", [True, False])
def test_a_failed_test_widens_for_good_the_back_off_of_what_it_saw_violated(dual, violated):
    before = dual.weights.back_off
    dual.weights.widen(torch.tensor([violated]), 1.0, dual.config)
    dual.step([-3.0] * 100, -3.0, iterations=50)
    assert (dual.weights.back_off > before) == violated and dual.weights.back_off != before


def test_a_test_that_was_failed_by_more_widens_more(dual):
    floors = []
    for shortfall in (0.5, 30.0):
        dual.weights.widen(torch.tensor([True]), shortfall, dual.config)
        floors.append(dual.weights.least_back_off.item())
    assert dual.weights.back_off < floors[0] < floors[1]


def test_screened_a_thick_tail_widens_the_back_off_before_any_episode_violates(dual):
    dual.step([-3.0] * 100, -3.0)
    for last, widens in ((-0.6, False), (-3.0, True)):
        before = dual.weights.back_off
        dual.weights.take_screening(
            torch.linspace(-0.5, last, 32)[:, None] * dual.weights.clearance
        )
        dual.weights.adapt(dual.rollout, 0.6, dual.config)
        assert (dual.weights.back_off > before) == widens


def test_no_number_of_failed_tests_widens_a_back_off_past_its_limit(dual):
    for _ in range(30):
        dual.weights.widen(torch.tensor([True]), 1e6, dual.config)
        dual.step([-3.0] * 100, -3.0)
    assert dual.weights.back_off.item() == pytest.approx(dual.config.max_margin)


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


@pytest.mark.slow
def test_each_ablation_replaces_a_part_that_exists(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    rules = runpy.run_path(str(ROOT / "benchmarks" / "rules.py"))
    for rule in rules["RULES"]:
        settings, context = rules["switched_off"](rule)
        with context:
            algorithm, batches = learner("oscillator", *settings, *SAFE_AT_ONCE, "episodes=4")
            assert "fault" not in algorithm.training_step(next(batches))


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
