"""Signals in the simulators: against closed forms, and the laws that they are drawn from."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import kstest
from support import system_of

import epi_lightning as epi
from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.optimum._search import optimal_costs
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.systems.signals._signals import Signals

ROWS = np.random.default_rng(0).uniform(1, 2, (10, 5))


class Meter(epi.ODESystem):
    """x is the integral of the signal."""

    action_sizes, state_names, start_bounds = (1,), ("total",), [0]
    signals = {"price": epi.Series(ROWS, every=0.3, preview=2)}

    def f(self, x, u, p):
        return [p.price + 0 * u[:, 0]]

    def l(self, x, u, p):
        return p.price**2

    def c(self, x, p):
        return p.price - 9


def meter(clock=None, base=Meter, **members):
    clock = clock or {"dt": 0.5, "duration": 2}
    return system_of({"task": {"name": type("Own", (base,), members), "clock": clock}})


def at_rest(system, count=200):
    rng = np.random.default_rng(0)
    return record_episodes(system, lambda seen, dt: torch.zeros(len(dt), 1, 1), count, rng)


def test_a_sample_is_held_until_the_next_and_the_last_for_ever():
    record = at_rest(system := meter())
    assert system.state_names == ("total", "price", "price+1", "price+2")
    rows = ROWS[(record.physics[0, :, 1, None] == ROWS[:, 0]).argmax(1)]
    held = np.array([0.3, 0.3, 0.3, 0.3, 0.8])
    np.testing.assert_allclose(record.physics[-1, :, 0], rows @ held, 1e-9)
    np.testing.assert_allclose(record.cost, rows**2 @ held, 1e-9)
    np.testing.assert_allclose(record.constraint[1, :, 0], rows[:, 1:4].max(1) - 9)
    for step, now in enumerate([0, 1, 3, 4, 4]):
        assert np.array_equal(
            record.physics[step, :, 1:4], rows[:, np.r_[now : now + 3].clip(max=4)]
        )


@pytest.mark.parametrize(
    "base", [Meter, type("Stepping", (Meter, epi.DiscreteSystem), {"dt": 0.1, "step": Meter.f})]
)
def test_a_sample_that_arrives_at_a_decision_meets_only_the_new_control(base):
    def c(self, x, u, p):
        return u[:, 0] - p.price - 1e-6

    falling = {"price": epi.Series(np.linspace(1, -1, 30), every=0.1)}
    system = meter({"dt": 0.1, "duration": 3}, base, signals=falling, c=c)
    record = record_episodes(system, lambda seen, dt: seen[..., 1:2], 2, np.random.default_rng(0))
    np.testing.assert_allclose(record.constraint, -1e-6, atol=1e-7)


def test_steps_are_uniform_in_value_and_in_hold_and_make_the_plant_endless():
    signals = {"price": epi.Steps(1, 3, hold=(0.2, 0.5))}
    system = meter(signals=signals)
    physics = system.start(500, np.random.default_rng(0))
    values, due, _ = system.signals.changes(physics, 9.0)[:17].T
    for drawn, law in ((values, (1, 2)), (np.diff(due, prepend=0), (0.2, 0.3))):
        assert kstest(drawn.ravel(), "uniform", law).pvalue > 0.01
        assert np.abs(np.corrcoef(drawn.T) - np.eye(17)).max() < 0.2
    assert system.config.clock.endless
    assert not meter(signals=signals, final_cost=lambda self, x: x[:, 0]).config.clock.endless


def test_a_forecast_misses_by_a_random_walk_that_later_ones_share():
    signals = {"price": epi.Series(np.ones((1, 9)), every=0.5, preview=3, error=0.1)}
    errors = at_rest(meter(signals=signals), 4000).physics[..., 1:5] - 1
    np.testing.assert_allclose(errors.std(1), [0.1 * np.sqrt(np.arange(4))] * 5, 0.05)
    np.testing.assert_allclose(errors[1, :, 2], errors[0, :, 3] - errors[0, :, 1], atol=1e-12)


@pytest.mark.parametrize("shape", [(50, 8), (400,)])
def test_series_are_drawn_together_and_training_meets_no_held_out_sample(shape):
    numbered = np.arange(400.0).reshape(shape)
    signals = {
        "price": epi.Series(numbered, every=0.5, preview=2),
        "half": epi.Series(numbered.repeat(2, -1), every=0.25),
    }
    system = meter(signals=signals)
    trained = system.for_training().start(3000, np.random.default_rng(0))
    assert system.signals.changes(trained, 50.0)[..., :4].max() == 319
    scored = at_rest(system.held_out(), 1000).physics
    assert (scored[..., 1].min(), np.array_equal(scored[..., 1], scored[..., 4])) == (320, True)
    count = system.independent_windows()
    first = system.held_out(1, range(count)).start(count, np.random.default_rng(0))[:, 1]
    assert count == {2: 10, 1: 12}[len(shape)] and np.diff(np.sort(first)).min() >= 6


def test_rows_that_overlap_or_repeat_are_not_counted_as_new_data():
    def count(rows):
        return meter(signals={"price": epi.Series(rows, every=0.1)}).independent_windows()

    record = (rng := np.random.default_rng(0)).normal(size=2400)
    sliding, days = np.lib.stride_tricks.sliding_window_view(record, 24), record.reshape(-1, 24)
    assert count(days) == count(days.round()) == count(days * (np.arange(24) > 11)) == 20
    assert 20 <= count(sliding) <= 28
    assert count(rng.permutation(sliding)) == count(np.tile(days, (5, 1))) == 0
    assert count(np.tile(record[:240], 10)) == 0 < count(record)


def test_an_endless_plant_is_told_where_its_rows_end():
    def words(**clock):
        return " ".join(
            Signals(Meter(), {"price": epi.Series(ROWS, 1)}).assumptions(config(**clock))
        )

    config = partial(ClockConfig, "fixed", dt=1.0, duration=float(ROWS.shape[1]))
    assert "ENDS" in words(endless=True) and "ENDS" not in words()


@pytest.mark.parametrize(
    ("sees", "seen"),
    [([["price"]], [1, 2, 3]), ([["price+2", "price", 0]], [3, 1, 0]), ([["total"]], [0])],
)
def test_a_signal_brings_its_preview_unless_that_is_named(sees, seen):
    assert meter(sees=sees).layout.views.tolist() == [seen]


@pytest.mark.parametrize(
    ("signals", "words"),
    [
        ({"price": ROWS}, "epi.Series or epi.Steps"),
        ({"price": epi.Series([1, np.nan], 1)}, r"at \[1\]"),
        ({"price": epi.Series(ROWS[:, :1], 1)}, "one long record"),
        ({"price": epi.Series(ROWS, 0)}, "every must be"),
        ({"price": epi.Series(ROWS, 1, error=0.1)}, "preview must"),
        ({"price": epi.Series("absent.csv", 1)}, "cannot read"),
        ({"price": epi.Steps(2, 1, 1)}, "low below high"),
        ({"price": epi.Steps(1, 2, (0, 1))}, "above 0"),
        ({"price": epi.Steps(1, 2, 1), "total": epi.Steps(1, 2, 1)}, "named 'total'"),
    ],
)
def test_a_slip_is_refused(signals, words):
    with pytest.raises(epi.EpiError, match=words):
        meter(signals=signals)


def test_the_optimum_sees_a_series():
    """u = -price / 2 on average over each interval."""
    system = meter(l=lambda self, x, u, p: u[:, 0] ** 2 + p.price * u[:, 0])
    scenarios = draw_scenarios(system, 2, np.random.default_rng(0))
    rows = ROWS[(scenarios.physics[:, 1, None] == ROWS[:, 0]).argmax(1)]
    means = rows[:, (np.arange(20) // 3).clip(max=4)].reshape(2, 4, 5).mean(-1)
    np.testing.assert_allclose(optimal_costs(system, scenarios), -(means**2).sum(1) / 8, 1e-5)


class Filed(Meter):
    def __init__(self, year=2030):
        self.signals = {"price": epi.Series(Path.cwd() / f"prices-{year}.csv", every=0.5)}


def test_a_table_counts_among_the_sources_however_it_is_named():
    from epi_lightning.config.plugins._sources import edited_files, record_sources

    (table := Path("prices-2030.csv")).write_text("price\n1\n2\n")
    system = system_of({"task": {"name": Filed, "clock": {"dt": 0.5, "duration": 1}}})
    assert at_rest(system, 2).cost.tolist() == pytest.approx([2.5, 2.5])
    assert not edited_files(sources := record_sources({"task.name": system.config.name}))
    table.write_text("price\n1\n3\n")
    assert [it.resolve() for it in edited_files(sources)] == [table.resolve()]
    assert edited_files(record_sources({"task.name": system.config.name}))  # as it was read
