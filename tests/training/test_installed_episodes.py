"""How training meets an installed plant: its resumes, and episodes that carry on."""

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


@pytest.mark.slow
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


def test_the_initial_control_does_not_act_where_an_episode_is_carried_on():
    settings = "task.delay=0.01", "task.clock.endless=true", "episodes=32", "iterations=3"
    midway = 0
    for batch in learner({"task": {"name": Jolted}}, *settings)[1]:
        true_start = batch["state"][:, 0, 0] == 0
        assert torch.equal(batch["shares"][:, 0, 0] < 1, true_start)
        midway += int((~true_start).sum())
    assert midway
