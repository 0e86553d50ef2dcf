import pytest
import torch
from support import differences, learner

import epi_lightning
from epi_lightning import EpiError
from epi_lightning.algorithms.epi import _scouting

SMALL = "iterations=100", "episodes=4", "task.clock.steps=5", "evaluation.final_episodes=2"


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["finds", "raises"])
def test_a_scouted_policy_is_adopted_and_then_moved_gently(outcome, monkeypatch):
    found = []

    def scout(problem, policy, new_policy, *_):
        found.append(new_policy())
        if outcome == "raises":
            raise EpiError("f is not defined there")
        return 1.0, found[-1]

    monkeypatch.setattr(_scouting, "scout", scout)
    run = epi_lightning.fit("oscillator", [*SMALL, "trainer.max_steps=52"])
    model = epi_lightning.EPI.load_from_checkpoint(run["checkpoint"])
    model.begin_iteration(0.52, 0)
    assert len(found) == 1
    adopted = not differences(model.policy.state_dict(), found[0].state_dict())
    assert adopted == (outcome == "finds") == (model._settings.action_step < 0.01)
    model.begin_iteration(0.1, 0)
    assert adopted == (model.safety_ramp() == 1)

    whole = epi_lightning.fit("oscillator", [*SMALL, "trainer.max_steps=57"])
    resumed = epi_lightning.fit(None, ["trainer.max_steps=57"], ckpt_path=run["checkpoint"])
    assert not differences(*(torch.load(it["checkpoint"])["state_dict"] for it in (whole, resumed)))


def test_no_manoeuvre_is_scouted_where_chance_moves_the_state(monkeypatch):
    looked = []
    monkeypatch.setattr(_scouting, "scout", lambda *_: looked.append(task))
    for task in ("mpe_formation", "mpe_predator_prey"):
        algorithm, batches = learner(task, "task.clock.steps=50")
        algorithm.read(batch := next(batches))
        algorithm.begin_iteration(0.52, 0, 0.01)
        algorithm.between_iterations(batch)
    assert looked == ["mpe_formation"]


@pytest.mark.slow
def test_a_rotary_pendulum_is_swung_up_and_held():
    once = "extra_iterations=0", "risk=1e-2", "evaluation.final_episodes=200"
    run = epi_lightning.fit("plants/furuta", once)
    # The optimum costs 1.83, a pendulum that hangs 5, and one that is whirled round about 3.
    assert run["metrics"]["cost"] < 2.1 and run["metrics"]["violation_rate"] <= 0.02
