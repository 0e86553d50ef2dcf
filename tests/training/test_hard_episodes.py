"""Near misses: how they are found, and how they come back."""

import numpy as np
import pytest
import torch
from support import learner, system_of

from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.training.collection._hard_episodes import HardEpisodes

UNIFORM = "task.clock={kind: uniform, low: 0.05, high: 0.15}"


def towards_the_goal(observation, dt):
    return (3 * observation[..., 4:6] - observation[..., :2]).clamp(-1, 1)


def archive(system):
    return HardEpisodes(0.375, system, problem_of(system), {})


def remembering(task, *overrides):
    """After one batch of 32 episodes."""
    system, rng = system_of(task, "task.clock.steps=12", *overrides), np.random.default_rng(0)
    hard, batch = archive(system), next(learner(task, "episodes=32", *overrides)[1])
    starts = hard.choose(draw_scenarios(system, 32, rng), rng).physics
    hard.remember(batch, [starts] * 12)
    return system, hard, batch, rng


def test_hard_episodes_come_back_with_offspring_and_rare_clocks_and_then_retire():
    system, rng = system_of("oscillator", "task.clock.steps=12"), np.random.default_rng(0)
    batch = next(learner("oscillator", "episodes=32")[1])
    hard = archive(system)
    first = hard.choose(draw_scenarios(system, 32, rng), rng)
    batch["next", "constraint"][:] = -1.0
    batch["next", "constraint"][[7, 20, 25], 3] = torch.tensor([2.0, 1.0, 9.0])[:, None]
    batch["constraint_at_end"][25, 0] = 1.0  # it began unsafe, so no policy could help
    hard.remember(batch, [])

    fresh = draw_scenarios(system, 32, rng)
    second, parents = hard.choose(fresh, rng), first[np.array([7, 20])]
    hard.mark(batch)
    assert (batch["contrived"][:, 0].sum(), batch["fresh"][:, 0].sum()) == (12, 20)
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
        hard.remember(batch, [])
        again = hard.choose(draw_scenarios(system, 32, rng), rng)
        kept.append(
            all(
                np.array_equal(vars(again)[k][0], vars(parents)[k][0])
                for k in ("physics", "intervals")
            )
        )
    assert kept[:11] == [True] * 11 and not any(kept[11:])


@pytest.mark.parametrize(
    ("task", "overrides", "expected"),
    [
        ("mpe_line", [], True),
        ("mpe_line", [UNIFORM], False),
        ("mpe_line", [UNIFORM, "task.noise.variance=0.01"], True),
        ("mpe_predator_prey", [UNIFORM], True),
        ("plants/tanks", [], False),
    ],
)
def test_a_long_tail_comes_from_the_clock_or_from_chance(task, overrides, expected):
    assert archive(system_of(task, *overrides)).has_a_long_tail == expected


def test_a_search_brings_episodes_that_are_rarer_than_a_batch_would_hold():
    system, hard, _, rng = remembering("mpe_line")

    def worst(scenarios):
        record = record_episodes(system, towards_the_goal, len(scenarios), rng, scenarios)
        return record.constraint.max(0)

    hard.search(towards_the_goal, 1000, 32, rng)
    found = worst(hard.choose(draw_scenarios(system, 32, rng), rng)[2:8])
    usual = worst(draw_scenarios(system, 1000, rng))
    assert (found > np.quantile(usual, 0.98, axis=0)).any(-1).all()


def test_a_rarely_long_interval_is_put_where_the_constraint_presses():
    system, hard, batch, rng = remembering("oscillator")
    batch["next", "constraint"][:] = -1.0
    batch["next", "constraint"][:, 0] = -0.5
    hard._chosen.intervals[:, 0] = 1e-6
    hard.remember(batch, [])
    rare = hard.choose(draw_scenarios(system, 32, rng), rng).intervals[8:12]
    assert (rare.argmax(1) == 0).all()
    np.testing.assert_allclose(rare.sum(1), 2.5)


def test_a_stochastic_near_miss_is_taken_up_shortly_before_it_and_while_still_safe():
    system, hard, batch, rng = remembering("mpe_predator_prey")
    visited = [np.full((32, 16), float(step)) for step in range(12)]
    batch["next", "constraint"][:] = -1.0
    batch["next", "constraint"][5, 9] = 2.0
    batch["next", "constraint"][6, 4:10] = torch.linspace(0.1, 1, 6)[:, None]
    hard.remember(batch, visited)
    assert hard.choose(draw_scenarios(system, 32, rng), rng).physics[:2, 0].tolist() == [7, 3]
