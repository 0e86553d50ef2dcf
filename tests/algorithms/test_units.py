"""The same plant in other units of time, length, cost and constraint learns the same policy."""

from functools import cache

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import learner

from epi_lightning import ODESystem

LOW, HIGH = 0.1, 0.3


class Swing(ODESystem):
    """A pendulum with a limit on its angle and one on its speed. Each argument is a unit."""

    action_sizes = (1,)

    def __init__(self, second=1.0, radian=1.0, cost=1.0, limit=1.0):
        self.second, self.radian, self.cost, self.limit = second, radian, cost, limit
        self.start_bounds = [(0.5 * radian, radian), 0]

    def plain(self, x):
        return x[:, 0] / self.radian, x[:, 1] / self.radian * self.second

    def f(self, x, u):
        angle, rate = self.plain(x)
        turn = 2 * u[:, 0] - 3 * angle.sin() - 0.2 * rate
        return [x[:, 1], turn * self.radian / self.second**2]

    def l(self, x, u):
        angle, rate = self.plain(x)
        return self.cost * (angle**2 + 0.1 * rate**2 + 0.1 * u[:, 0] ** 2)

    def c(self, x):
        angle, rate = self.plain(x)
        return [(-0.2 - angle) * self.radian, (-0.8 - rate) * self.limit]


@cache
def outcome(extra, second=1.0, **units):
    task = {
        "name": f"{__name__}:Swing",
        "arguments": units | {"second": second},
        "clock": {"low": LOW * second, "high": HIGH * second},
    }
    # SOAP's first eigenbases are arbitrary where gradients are few, which magnifies rounding.
    extra = [*extra, "algorithm.optimiser=adam", "algorithm.safety_end=0.3"]
    algorithm, batches = learner({"task": task}, "iterations=6", "episodes=16", *extra)
    for batch in batches:
        assert "fault" not in algorithm.training_step(batch)
    return batch["mean"], batch["next", "constraint"] > 0


powers = st.integers(-6, 5).map(lambda power: 10.0**power)


@pytest.mark.slow
@settings(max_examples=5)
@given(second=powers, radian=powers, cost=powers, limit=powers)
@example(second=1e6, radian=1e3, cost=1.0, limit=1e-3)  # microseconds and millimetres
@example(second=1 / 86400, radian=1e-3, cost=1.0, limit=1e3)  # days and kilometres
def test_epi_learns_the_same_in_any_units(second, radian, cost, limit):
    plain, violated = outcome(())
    assert violated.any() and plain.abs().max() > 0.1
    other, _ = outcome((), second, radian=radian, cost=cost, limit=limit)
    torch.testing.assert_close(other, plain, atol=2e-3, rtol=0)


@pytest.mark.parametrize("second", [2.0**-17, 2.0**20])
def test_learned_models_do_too(second):
    learned = tuple(f"algorithm.{term}=learned" for term in ("dynamics", "cost", "constraint"))
    other, _ = outcome(learned, second, radian=2.0**10, cost=2.0**-12, limit=2.0**-9)
    torch.testing.assert_close(other, outcome(learned)[0], atol=2e-3, rtol=0)


def test_a_discount_that_is_set_is_per_second_and_the_default_follows_the_clock():
    for stretch in (1, 3600):
        clock = f"task.clock={{kind: uniform, steps: 10, low: {stretch}, high: {3 * stretch}}}"
        task = {"name": f"{__name__}:Swing", "arguments": {"second": 10 * stretch}}
        default, chosen = (
            learner({"task": task}, clock, *extra)[0].horizon
            for extra in ([], ["algorithm.discount=0.9"])
        )
        assert default.decay(torch.tensor(3 * 20.0 * stretch)) == pytest.approx(0.5)
        assert chosen.decay(torch.tensor(2.0)) == pytest.approx(0.81)
