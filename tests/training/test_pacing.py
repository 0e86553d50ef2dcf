"""A run waits while it gains, starts again if it has failed, and keeps a scouted manoeuvre."""

import copy

import numpy as np
import pytest
import torch
from support import TINY, differences

import epi_lightning as epi
from epi_lightning.algorithms.epi import _scouting
from epi_lightning.training._pace import best_of, has_collapsed, is_gaining, is_lost
from epi_lightning.training._pacing import Pacing

# It waits at 20, and its rounds leave 40 iterations over.
SHORT = [*TINY, "iterations=40", "extra_iterations=100", "evaluation.every=100", "risk=0.99"]
SHORT += ["algorithm.safety_end=0.25", "task.clock.steps=3"]


def standings(costs, unsafe=0.0, depths=0.0):
    return np.stack(np.broadcast_arrays(unsafe, costs, np.abs(costs), depths), 1)


@pytest.mark.parametrize(
    ("rows", "gaining"),
    [
        (standings([9.0, 8, 7, 7.5]), True),
        (standings([-7.0, -8, -7.5, -9]), True),
        (standings([9.0, 8, 7.99, 7.98]), False),
        (standings([8.0, 9, 8.5, 8.2]), False),
        (standings([1.0, 9, 8, 7], [1, 0, 0, 0]), True),
        (standings([1.0, 2, 3, 4], 1, [4, 3, 2, 1]), True),
        (standings([1.0, 2, 3, 4], 1, [4, 3, 3, 3]), False),
        (standings([1.0]), False),
    ],
    ids=["cheaper", "earning", "level", "noisy", "once unsafe", "safer", "stuck", "too soon"],
)
def test_a_gain_is_a_new_best_in_cost_or_in_violations(rows, gaining):
    assert is_gaining(rows, 2) == gaining


def test_a_collapse_is_a_leap_in_violations_or_in_cost():
    best = [0.0, -10.0, 10.0]
    nows = [0.004, -9.5, 10], [0.05, -11, 10], [0, -8, 10]
    assert [has_collapsed(it, best) for it in nows] == [False, True, True]


def test_safety_may_cost_anything_once_a_test_has_failed():
    safe, dear = [0.0, 10.0, 10.0], [0.0, 16.0, 16.0]
    assert is_lost(dear, safe, False) and not is_lost(dear, safe, True)


def test_a_policy_may_pay_for_safety_step_by_step_but_may_not_then_drift():
    best = [0.9, 10.0, 10.0]
    for now in ([0.6, 10.8, 10.8], [0.2, 11.6, 11.6], [0, 12.4, 12.4], [0, 13.2, 13.2]):
        assert not has_collapsed(now, best)
        best = best_of(now, best)
    assert has_collapsed([0, 14, 14], best)


def scripted(monkeypatch, standing):
    """`standing` of the iteration and the algorithm gives the unsafe share and the cost."""

    def told(self, algorithm):
        return [*standing(self._data.iterations.counts.iteration, algorithm), 1.0, 0.0]

    monkeypatch.setattr(Pacing, "_standing", told)


def weights(summary):
    return torch.load(summary["checkpoint"])["state_dict"]


@pytest.mark.slow
def test_the_schedule_waits_while_the_cost_falls_within_its_cap_and_resumes_exactly(monkeypatch):
    monkeypatch.setattr(_scouting, "scout", lambda *_: None)  # a find would lengthen the wait
    scripted(monkeypatch, lambda done, _: (0.0, -min(done, 30)))
    whole = epi.fit("oscillator", SHORT)
    assert (whole["repeated_iterations"], whole["tests"][0]["iteration"]) == (25, 65)
    part = epi.fit("oscillator", [*SHORT, "trainer.max_steps=27"])
    resumed = epi.fit(None, ["trainer.max_steps=-1"], ckpt_path=part["checkpoint"])
    assert not differences(weights(whole), weights(resumed))

    scripted(monkeypatch, lambda done, _: (0.0, -done))
    assert epi.fit("oscillator", SHORT)["repeated_iterations"] == 35  # of 40, in steps of 5
    assert epi.fit("oscillator", [*SHORT, "extra_iterations=60"])["repeated_iterations"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("second", "kept"), [(0.1, True), (0.9, False)])
def test_a_failed_start_is_tried_again_and_the_safer_is_kept(monkeypatch, second, kept):
    ramps = []

    def standing(done, algorithm):
        ramps.append(algorithm._settings.safety_end)
        return (second if algorithm.restarted else 0.5), 1.0

    scripted(monkeypatch, standing)
    summary = epi.fit("oscillator", SHORT)
    assert summary["repeated_iterations"] == 20 and ramps[:6] == [0.25] * 3 + [0.05] * 3
    assert bool(weights(summary)["restarted"]) == kept


@pytest.mark.slow
@pytest.mark.parametrize(("last", "goes_back"), [(1.02, False), (1.05, True)])
def test_a_wait_that_ends_in_a_setback_goes_back_to_its_cheapest_safe_policy(
    monkeypatch, last, goes_back
):
    seen, told = {}, {10: (0.01, 0.5), 15: (0.0, 1.0), 20: (0.0, last)}

    def standing(done, algorithm):
        seen[done] = copy.deepcopy(algorithm.policy.state_dict())
        return told[done]

    scripted(monkeypatch, standing)
    summary = epi.fit("oscillator", [*SHORT, "trainer.max_steps=20"])
    kept = epi.EPI.load_from_checkpoint(summary["checkpoint"]).policy.state_dict()
    assert not differences(kept, seen[15 if goes_back else 20])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last", "goes_back"),
    [
        ((0.5, 0.95), True),
        ((0.5, 0.9), False),
        ((0.5, 0.3), True),
        ((0.0, 1.3), False),
        ((0.0, 1.5), True),
    ],
)
def test_a_later_policy_that_has_lost_its_way_is_dropped(monkeypatch, last, goes_back):
    seen, told = {}, {25: (0.0, 0.9), 30: last}

    def standing(done, algorithm):
        seen[done] = copy.deepcopy(algorithm.policy.state_dict())
        return told.get(done, (0.0, 1.0))

    scripted(monkeypatch, standing)
    summary = epi.fit("oscillator", [*SHORT, "trainer.max_steps=30"])
    kept = epi.EPI.load_from_checkpoint(summary["checkpoint"]).policy.state_dict()
    assert not differences(kept, seen[25 if goes_back else 30])


@pytest.mark.slow
def test_a_scouted_policy_that_collapses_is_put_back(monkeypatch):
    found = []

    def scout(problem, policy, new_policy, *_):
        found.append(new_policy())
        return 1.0, found[0]

    monkeypatch.setattr(_scouting, "scout", scout)
    scripted(monkeypatch, lambda done, _: (float(done > 52), 1.0))
    summary = epi.fit("oscillator", [*SHORT, "iterations=100", "extra_iterations=0"])
    model = epi.EPI.load_from_checkpoint(summary["checkpoint"])
    assert not differences(model.policy.state_dict(), found[0].state_dict())
