"""How training meets an installed plant: the faults of near misses, and episodes that carry on."""

import numpy as np
import pytest
import torch
from support import differences, learned_state, learner, tiny_fit

from epi_lightning import ODESystem

INSTALLED = [
    "task.delay=[0, 0.3]",
    "task.actuator_gain=[0.9, 1.1]",
    "task.clock.announced=false",
    "algorithm.memory=true",
]


class Drift(ODESystem):
    """Its first component counts the time, and its second is within reach of a control."""

    action_sizes = (1,)
    start_bounds = (0, (0, 1))
    state_names = ("age", "level")
    sees = (("level",),)

    def f(self, x, u):
        return [1.0, 1 + u[:, 0] - x[:, 1]]

    def l(self, x, u):
        return x[:, 1] ** 2

    def c(self, x):
        return x[:, 1] - 50


class Noisy(Drift):
    sensor_noise = {"level": 0.1}


def test_a_near_miss_comes_back_with_its_delay_and_gain():
    late = "task.actuator_gain=[0.5, 1.5]", "episodes=64", "algorithm.safety_end=0"
    _, batches = learner({"task": {"name": Drift}}, *late, "algorithm.safety_start=0")
    first, second = next(batches), next(batches)
    worst = first["next", "constraint"].amax((1, 2)).argmax()
    gains = second["gain"][:, 0].flatten()
    assert gains[0] == first["gain"][worst, 0].item()

    assert torch.isin(gains[4:16], gains[:4]).sum() >= 8  # two offspring in three


def test_training_meets_noisier_sensors_than_an_evaluation_does():
    _, batches = learner({"task": {"name": Noisy}}, "episodes=200")
    batch = next(batches)
    assert 0.12 < (batch["observation"][..., 0, 0] - batch["state"][..., 1]).std() < 0.16


def test_on_an_endless_clock_some_episodes_carry_on_with_their_memory():
    endless = "task.clock.endless=true", "algorithm.memory=true", "episodes=32", "iterations=6"
    previous, oldest = None, 0.0
    for batch in learner({"task": {"name": Drift}}, *endless, "algorithm.hard_share=0")[1]:
        carried, starts = batch["carried_on"][:, 0, 0], batch["state"][:, 0]
        assert (starts[~carried, 0] == 0).all() and carried.sum() <= 8
        if previous is not None:
            ends = previous["next", "state"][:, -1]
            same = (starts[carried, None] == ends).all(-1)
            assert carried.any() and same.any(-1).all()
            last_action = previous["action"][same.int().argmax(-1), -1].clamp(-1, 1)
            torch.testing.assert_close(batch["seen"][carried, 0, :, 3:4], last_action)
        previous, oldest = batch, max(oldest, float(starts[:, 0].max()))
    assert oldest > 3 * float(previous["dt"][0].sum())


@pytest.mark.parametrize("more", [[], ["task.clock.endless=true"], ["algorithm.dynamics=learned"]])
def test_an_installed_run_resumes_bit_for_bit(more):
    settings = ["plants/van_der_pol", *INSTALLED, *more, "iterations=6", "episodes=16"]
    whole, half = tiny_fit(*settings), tiny_fit(*settings, "trainer.max_steps=4")
    resumed = tiny_fit(None, "iterations=6", "episodes=16", ckpt_path=half["checkpoint"])
    assert not differences(*(learned_state(it["checkpoint"]) for it in (whole, resumed)))
    assert np.isfinite(whole["metrics"]["cost"])


class Jolted(Drift):
    initial_control = -1.0
    disturbances = {"level": 1.0}


@pytest.mark.parametrize("endless", [False, True])
def test_the_initial_control_acts_only_at_a_true_start(endless):
    """Not where an episode is carried on, nor where it is taken up before a near miss."""
    settings = "task.delay=0.01", f"task.clock.endless={endless}", "episodes=32"
    at_once = "algorithm.safety_start=0", "algorithm.safety_end=0", "algorithm.search_share=0.25"
    midway = 0
    for batch in learner({"task": {"name": Jolted}}, *settings, *at_once, "iterations=6")[1]:
        true_start = batch["state"][:, 0, 0] == 0
        assert torch.equal(batch["shares"][:, 0, 0] < 1, true_start)
        midway += int((~true_start).sum())
    assert midway
