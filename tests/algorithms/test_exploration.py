import math

import pytest
import torch
from support import learner

from epi_lightning._problem import Problem
from epi_lightning.algorithms.value_gradient._exploration import Exploration


def test_slow_noise_has_the_covariance_of_two_ornstein_uhlenbeck_processes():
    noise, like = Exploration(Problem(1, 1, (1,), 1, 0.1)), torch.zeros(20_000, 1, 1)
    path = [noise.ornstein_uhlenbeck(like, lambda it: torch.randn(it.shape)) for _ in range(21)]
    for lag in (0, 5, 20):
        expected = math.exp(-lag / 8) + math.exp(-lag / 40)
        assert (path[-1] * path[-1 - lag]).mean().item() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(
    ("config", "progress", "coloured"),
    [("stock/pendulum", 0, True), ("stock/pendulum", 0.9, True), ("oscillator", 0, False)],
)
def test_noise_keeps_its_sign_only_without_an_equation_for_the_cost(config, progress, coloured):
    algorithm, batches = learner(config, "episodes=2")
    step = next(batches)[0, :1].expand(2000).to_dict()
    algorithm.begin_iteration(progress, 0)
    first, second = (
        (it["action"] - it["mean"]).flatten() for it in map(algorithm.explore, [step] * 2)
    )
    assert (torch.corrcoef(torch.stack([first, second]))[0, 1] > 0.3) == coloured
