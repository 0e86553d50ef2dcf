"""What format 4 changed, as checkpoints of format 3 meet it."""

from dataclasses import asdict

import pytest
import torch
from support import TESTS, tiny_fit

import epi_lightning as epi
from epi_lightning.algorithms.core._stored import StoredRun


class Tank(epi.DiscreteSystem):
    dt = 0.5
    action_sizes, control_bounds, start_bounds = (1,), (-1, 1), [(-1, 1)]

    def step(self, x, u):
        return 0.9 * x + u

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 50


@pytest.mark.parametrize(("stored", "simulated"), [(0.7, 0.5), ([0.2, 0.8], [0.0, 1.0])])
def test_a_discrete_runs_delay_is_rounded_as_it_was_simulated(stored, simulated):
    config = {"task": {"name": f"{__file__}:Tank", "clock": {"duration": 3}}}
    with pytest.raises(epi.EpiError, match="whole steps"):
        epi.build(config, [f"task.delay={stored}"])
    run = tiny_fit(config, f"task.delay={simulated}", "trainer.max_steps=1")
    contents = torch.load(run["checkpoint"], weights_only=True)
    contents["config"]["task"]["delay"] = stored
    torch.save(contents | {"version": 3}, run["checkpoint"])
    assert epi.evaluate(run["checkpoint"], episodes=2) == run["metrics"]
    assert epi.fit(ckpt_path=run["checkpoint"])["status"] == "finished"


def test_an_environments_delay_is_rounded_too():
    contents = torch.load(TESTS / "fixtures/format-3/epi/checkpoints/last.ckpt", weights_only=True)
    contents["config"]["task"] = {"name": "environment", "step": 0.25, "delay": [0.3, 0.6]}
    torch.save(contents, "a.ckpt")
    assert StoredRun.open("a.ckpt").contents["config"]["task"]["delay"] == [0.25, 0.5]


def test_a_stored_problem_keeps_its_facts_and_gains_the_new_ones():
    path = TESTS / "fixtures/format-3/epi/checkpoints/last.ckpt"
    contents = torch.load(path, weights_only=True)
    problem = StoredRun.open(path).task
    assert contents["task"].items() < asdict(problem).items()
    assert problem.kind is None and not problem.endless
    contents["config"]["task"]["clock"]["endless"] = True
    torch.save(contents, "endless.ckpt")
    assert StoredRun.open("endless.ckpt").task.endless
