"""`fit` trains until a test on fresh episodes is passed, and says so when it cannot."""

import inspect
import json
from pathlib import Path

import pytest
import torch
from lightning import Callback
from scipy.stats import binom
from support import differences, learned_state, system_of

import epi_lightning as epi
from epi_lightning.certificate._bound import Plan
from epi_lightning.certificate._candidate import Candidate
from epi_lightning.certificate._certify import certify
from epi_lightning.certificate._counts import count_violations, numbered
from epi_lightning.certificate._independence import Draws
from epi_lightning.certificate._ranks import Ranks
from epi_lightning.certificate._risk import planned_test, risk_of
from epi_lightning.networks._policy import Policy
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.kernel._kernel import Kernel
from epi_lightning.systems.kernel._simulate import score
from epi_lightning.tasks._settings import load_config
from epi_lightning.training._certifying import Certifying
from epi_lightning.training._rounds import progress, round_end

QUICK = {
    "episodes": 16,
    "evaluation.episodes": 4,
    "evaluation.final_episodes": 4,
    "algorithm.minibatch": 32,
    "algorithm.actor_hidden": [8, 8],
    "algorithm.critic_steps": 1,
    "trainer.enable_progress_bar": False,
    "trainer.logger": False,
}


class Lottery(epi.ODESystem):
    """It violates exactly where its ticket is under `chance`, whatever the control."""

    action_sizes, start_bounds, state_names = (1,), [(0, 1), 0, (0, 1)], ("ticket", "age", "idle")

    def __init__(self, chance=0.0):
        self.chance = chance

    def f(self, x, u):
        return [0.0, 1.0, u[:, 0]]

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return {"luck": x[:, 1] - 1 + self.chance - x[:, 0]}


def lottery(chance):
    clock = {"duration": 1.0, "dt": 0.25}
    return {"task": {"name": Lottery, "arguments": {"chance": chance}, "clock": clock}}


def candidate(chance):
    system = system_of(lottery(chance))
    return Candidate(system, task := problem_of(system), Policy(task, [8, 8]), [], {})


@pytest.mark.parametrize("risk", [0.1, 1e-3, 1e-7])
def test_all_of_a_runs_tests_together_err_no_more_than_one_may(risk):
    passing = [binom.pmf(0, planned_test(risk, 0, k, False).episodes, risk) for k in range(30)]
    assert 0.04 < sum(passing) <= 0.05
    assert 0.045 < binom.pmf(0, planned_test(risk, 0, 0, True).episodes, risk) <= 0.05


@pytest.mark.slow
def test_a_risk_that_is_just_too_high_is_seldom_certified_however_often_it_is_tried():
    """With the whole confidence for each of six tests, a quarter of these would pass."""
    ranks = Ranks(candidate(0.0505))

    def passes(seed):
        plans = (planned_test(0.05, seed, earlier, False) for earlier in range(6))
        return any(not count_violations(ranks, it)[0]["violations"] for it in plans)

    assert 3 <= sum(map(passes, range(300))) <= binom.ppf(0.99, 300, 0.05)


def test_a_violating_episode_is_a_number_and_is_the_same_when_run_alone():
    own, plan = candidate(0.002), Plan.of(1e-3, 0.95, 9000)
    counts, _ = count_violations(Ranks(own), plan)
    numbers = counts["violating"]
    assert len(numbers) == counts["violations"] > 5 and numbers[-1] > 4096
    assert (numbered(own, plan, False, numbers).physics[:, 0] < 0.002).all()
    alone = [
        score(own.system, own.policy, numbered(own, plan, False, [it]), None) for it in numbers
    ]
    assert max(it.worst.item() for it in alone) == -counts["constraints"][0]["least_clearance"]


def test_the_default_risk_follows_what_a_test_can_afford():
    for config, risk in ((lottery(0), 1e-5), ("oscillator", 1e-4), ("mujoco_ant", 1e-3)):
        assert risk_of(load_config(config), system_of(config)) == risk
    assert risk_of(load_config("oscillator", ["risk=0.02"]), None) == 0.02


def test_a_run_goes_on_only_where_its_iterations_were_not_set(tmp_path):
    def extra(config, *overrides):
        return load_config(config, overrides).extra_iterations

    assert (extra("oscillator"), extra("mujoco_half_cheetah")) == (1080, 375)
    assert (
        extra("oscillator", "iterations=200") == extra("oscillator", "algorithm.name=penalty") == 0
    )
    assert extra("oscillator", "iterations=20", "extra_iterations=7") == 7
    with pytest.raises(epi.EpiError, match="extra_iterations has no effect"):
        extra("oscillator", "algorithm.name=penalty", "extra_iterations=7")
    with pytest.raises(epi.EpiError, match="`risk` decides"):
        extra("oscillator", "algorithm.search_share=2")


def test_each_round_repeats_the_end_of_the_schedule():
    config = load_config("oscillator", ["iterations=10", "extra_iterations=5"])
    assert [it for it in range(16) if round_end(config, it, 0) == it] == [10, 13, 15]
    assert [progress(config, it, 0) for it in range(8, 15)] == [0.8, 0.9, 0.7, 0.8, 0.9, 0.8, 0.9]


def fit(chance, **settings):
    return epi.fit(lottery(chance), QUICK | {"iterations": 3, "extra_iterations": 3} | settings)


def test_a_certified_run_stops_and_its_certificate_serves_verify_and_export():
    summary = fit(0.0, risk=1e-3)
    certificate, run = summary["certificate"], summary["run_dir"]
    assert (summary["status"], summary["iteration"], len(summary["tests"])) == ("finished", 3, 1)
    assert certificate["certified"] and 9e-4 < certificate["risk_bound"] <= 1e-3
    assert json.loads(Path(certificate["file"]).read_bytes()) == certificate
    verified = epi.verify(run, search=0, margins=False, jobs=1)
    assert (verified["certified"], verified["risk"], verified["tested"]) == (
        True,
        1e-3,
        certificate["tested"],
    )
    again = epi.fit(ckpt_path=summary["checkpoint"])
    assert (again["iteration"], again["certificate"]) == (3, certificate)


def test_a_risk_that_cannot_be_reached_ends_within_its_budget_with_the_cause():
    summary = fit(0.01, risk=1e-3)
    certificate, said = summary["certificate"], " ".join(summary["verdict"]["sentences"])
    assert [it["iteration"] for it in summary["tests"]] in ([3, 4, 5, 6], [3, 4, 5, 6, 6])
    assert not certificate["certified"] and 0.01 < certificate["risk_bound"] < 0.03
    assert certificate["episodes"] < certificate["planned"]
    trait = certificate["diagnosis"]["in_common"][0]
    assert (trait["name"], trait["where"]) == ("ticket at the start", "low")
    assert certificate["diagnosis"]["causes"] == ["no_safe_control_found"]
    assert "'luck'" in said and "ticket at the start is low" in said
    replayed = epi.rollout(summary["run_dir"], replay=certificate["file"])
    assert replayed["state"][..., 0].max() < 0.01 and replayed["constraint"].max() > 0
    with pytest.raises(epi.EpiError, match="allow_unsafe"):
        epi.export(summary["run_dir"], "policy.c")


def test_a_violation_that_only_the_test_saw_makes_the_verdict_unsafe():
    summary = fit(0.01, risk=1e-3, extra_iterations=0)
    assert summary["metrics"]["violation_rate"] == 0 and summary["certificate"]["violations"]
    verdict = summary["verdict"]
    assert not verdict["safe"] and verdict["cause"] == "no_safe_control_found"
    assert "Unsafe: " in epi.report(summary["run_dir"], "report").read_text()


def test_unsafe_starts_end_a_run_at_its_first_test():
    summary = fit(1.2, risk=1e-3)
    assert summary["iteration"] == 3
    assert "unsafe_starts" in summary["certificate"]["diagnosis"]["causes"]


@pytest.mark.slow
def test_a_run_resumes_exactly_within_its_rounds():
    whole, part = fit(0.01, risk=1e-3), fit(0.01, risk=1e-3, **{"trainer.max_steps": 4})
    assert (part["status"], part["certificate"]) == ("stopped", None)
    resumed = epi.fit(ckpt_path=part["checkpoint"])
    assert resumed["tests"] == whole["tests"]
    assert not differences(*(learned_state(it["checkpoint"]) for it in (whole, resumed)))


class Witness(Callback):
    """Saves what its rank ends with."""

    def on_train_end(self, trainer, pl_module):
        (own,) = (it for it in trainer.callbacks if isinstance(it, Certifying))
        found = own.tests, own.certificate, pl_module.state_dict()
        torch.save(found, f"rank{trainer.global_rank}.pt")


@pytest.mark.slow
def test_two_ranks_agree_on_their_rounds_and_resume_exactly():
    two = {"risk": 1e-3, "trainer.devices": 2, "trainer.callbacks": [Witness]}
    whole = fit(0.01, **two)
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert [it["iteration"] for it in whole["tests"]] in ([3, 4, 5, 6], [3, 4, 5, 6, 6])
    assert first[:2] == second[:2] and first[0] == whole["tests"]
    assert not differences(first[2], second[2])
    part = fit(0.01, **two, **{"trainer.max_steps": 4})
    resumed = epi.fit(ckpt_path=part["checkpoint"])
    assert resumed["tests"] == whole["tests"]
    assert not differences(*(learned_state(it["checkpoint"]) for it in (whole, resumed)))


class Batchwise(Lottery):
    """Its code and its graph agree on the states that random controls reach in a small batch."""

    def c(self, x):
        return x[:, 1] - (1.5 if len(x) < 2000 or x.requires_grad else 1.4)


def test_the_certificate_is_withheld_where_the_graph_and_the_code_disagree():
    system = system_of({"task": {"name": Batchwise, "clock": {"duration": 1.0, "dt": 0.1}}})
    own = Candidate(system, task := problem_of(system), Policy(task, [8, 8]), [], {})
    result = certify(Ranks(own), Plan.of(1e-2, 0.95), Draws.of(own))
    assert not result["violations"] and not result["certified"]
    assert "the graph of c disagrees with its code" in result["withheld"][0]


@pytest.mark.slow
def test_a_resume_does_not_carry_a_certificate_over_to_an_edited_plant():
    source = Path("edited.py")
    source.write_text("import epi_lightning as epi\n" + inspect.getsource(Lottery))
    config = {"task": {"name": f"{source}:Lottery", "clock": {"duration": 1.0, "dt": 0.25}}}
    summary = epi.fit(config, QUICK | {"iterations": 2, "extra_iterations": 2, "risk": 0.1})
    assert summary["certificate"]["certified"]
    source.write_text(source.read_text().replace("- 1 +", "- 0.5 +"))
    again = epi.fit(ckpt_path=summary["checkpoint"])
    assert (again["status"], again["iteration"], again["certificate"]) == ("finished", 2, None)


class Meddling(Callback):
    def on_validation_start(self, trainer, pl_module):
        pl_module.policy.network.layers[-1].bias.data += 0.1


@pytest.mark.slow
def test_weights_that_change_after_their_test_are_not_certified():
    summary = fit(0.0, risk=0.1, **{"trainer.callbacks": [{"class_path": f"{__name__}:Meddling"}]})
    assert not summary["certificate"]["certified"]
    assert "changed the weights" in summary["certificate"]["withheld"][0]
    assert not Path(summary["run_dir"], "verification").exists()


def test_the_certificate_is_withheld_where_the_compiled_loop_drifts(monkeypatch):
    run = Kernel.run

    def wrong(self, *given, **more):
        found = run(self, *given, **more)
        return found | {"cost_rate": found["cost_rate"] + 1} if "cost_rate" in found else found

    monkeypatch.setattr(Kernel, "run", wrong)
    own = candidate(0.0)
    result = certify(Ranks(own), Plan.of(0.1, 0.95), Draws.of(own))
    assert not result["certified"] and "other costs" in result["withheld"][0]


@pytest.mark.slow
def test_another_step_of_the_simulator_is_no_fresh_attempt():
    run = fit(0.3, risk=0.1, extra_iterations=0)["run_dir"]
    again = epi.verify(run, ["task.max_step=0.1"], search=0, margins=False, jobs=1)
    assert again["attempt"] == 2 and again["attempt_confidence"] > 0.95
