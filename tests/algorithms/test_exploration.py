import math

import pytest
import torch
from support import learner

from epi_lightning._problem import Problem
from epi_lightning.algorithms.value_gradient._exploration import Exploration
from epi_lightning.tasks._settings import load_config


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


@pytest.mark.parametrize(
    ("dynamics", "iterations", "whole_from"),
    [("learned", 300, 60), ("learned", 100, 30), ("learned", 50, 0), ("known", 300, 0)],
)
def test_episodes_grow_while_a_learned_f_is_young(dynamics, iterations, whole_from):
    settings = f"algorithm.dynamics={dynamics}", f"iterations={iterations}", "task.clock.steps=60"
    algorithm, batches = learner("plants/van_der_pol", *settings)
    assert next(batches).shape[1] == (6 if whole_from else 60)
    shares = []
    for iteration in range(iterations):
        algorithm.begin_iteration(iteration / iterations, 0, 1 / iterations)
        shares.append(algorithm.sampling().episode_share)
    assert shares == sorted(shares) and sum(share < 0.999 for share in shares) == whole_from


def test_a_system_that_cannot_run_away_has_whole_episodes_from_the_start():
    settings = "algorithm.dynamics=learned", "iterations=300", "task.clock.steps=60"
    assert next(learner("mpe_corridor", *settings)[1]).shape[1] == 60


def test_with_a_learned_f_safety_waits_until_episodes_are_whole():
    config = load_config("plants/unicycles", ["algorithm.dynamics=learned"])
    assert config.algorithm.safety_start * config.iterations >= 60
    assert config.algorithm.violation_target == 0.002
