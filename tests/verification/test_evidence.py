"""A certificate is of one controller on one plant, and no evidence is lost or served stale."""

import importlib
import json
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from support import TESTS, tiny_fit

import epi_lightning as epi
from epi_lightning.certificate._bound import Plan, risk_bound
from epi_lightning.certificate._certify import certify
from epi_lightning.certificate._independence import Draws
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint
from epi_lightning.verification._standing import standing
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

PLANT = """import epi_lightning as epi
class Plant(epi.ODESystem):
    action_sizes, start_bounds = (2,), [(0, 1), (0, 1)]
    state_names, control_names = ("level", "heat"), ("flow", "power")
    control_bounds = [(10, 20), (0, 1)]
    control_rate_bounds, initial_control = [(-1, 2), None], (12, 0)
    def __init__(self, limit=2.0, drift=0.0, decay=0.0, end=99.0, goal=3.0):
        self.limit, self.drift, self.decay, self.end, self.goal = limit, drift, decay, end, goal
    def f(self, x, u): return [self.drift - self.decay * x[:, 0], 0 * u[:, 0]]
    def observe(self, x): return [[x[:, 0] - self.goal, x[:, 1] / 3]]
    def l(self, x, u): return u[:, 1] ** 2
    def c(self, x): return x[:, 0] - self.limit
    def terminated(self, x): return x[:, 0] > self.end
"""
QUICK = {"risk": 0.1, "search": 0, "margins": False, "jobs": 1}


def fitted(*overrides):
    """Without the run's own test, so that only `verify` can certify it."""
    task = {"name": "plant.py:Plant", "clock": {"kind": "uniform", "low": 0.2, "high": 0.3}}
    run = tiny_fit({"task": task}, "iterations=1", "task.clock.steps=4", "run_dir=run", *overrides)
    Path(run["certificate"]["file"]).unlink()
    return run


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("plant.py").write_text(PLANT)
        fitted()
    return folder.rename(folder.with_name(f"{folder.name}-moved"))


@pytest.fixture
def run(project):
    shutil.copytree(project, ".", dirs_exist_ok=True)
    return "run"


def edit(old, new):
    assert old in PLANT
    Path("plant.py").write_text(PLANT.replace(old, new))


def verified(changes=(), **options):
    return epi.verify("run", changes, **QUICK | options)


def arguments(**values):
    return {f"task.arguments.{name}": value for name, value in values.items()}


def of_run():
    return standing(Checkpoint.open("run"))


@pytest.mark.slow
def test_a_certificate_records_what_it_tested_and_lapses_with_an_edit(run):
    assert of_run().certificate is None and "no certificate" in of_run().sentences[0]
    verified(output="copy")
    found = of_run()
    tested = found.certificate["tested"]
    assert found.unsafe is None and found.sentences[0].startswith("Certified: 0 of 29")
    assert tested["controller"]["inputs"][0] == "level - 3"
    assert tested["controller"]["outputs"][0] == {
        "name": "flow",
        "bounds": [10, 20],
        "levels": None,
        "rate_bounds": pytest.approx([-1, 2]),
        "initial": pytest.approx(12),
    }
    assert tested["controller"]["outputs"][1]["rate_bounds"] is None
    assert json.loads(Path("copy/last.json").read_text())["tested"] == tested
    edit("limit=2.0", "limit=1.5")
    assert of_run().certificate is None and "plant.py has changed" in of_run().sentences[1]
    assert "Certified" not in epi.report(run, "report").read_text()
    assert verified()["certified"] and of_run().certificate["tested"] != tested


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("(10, 20)", "(10, 30)", r"range of control 0 is \(10, 20\) .* \(10, 30\)"),
        ("(-1, 2)", "(-1, 1)", "rate of control 0"),
        ("[(-1, 2), None]", "[(-1, 2), (-1, 1)]", "rate of control 1 is none"),
        ("(12, 0)", "(13, 0)", "initial value of control 0"),
        ('("flow", "power")', '("power", "flow")', "name of control 0"),
        ('("level", "heat")', '("heat", "level")', "input 0"),
        ("x[:, 0] - self.goal, x[:, 1] / 3", "x[:, 1] / 3, x[:, 0] - self.goal", "input 0"),
        ("x[:, 1] / 3", "x[:, 1] / 30", "input 1"),
        ("x[:, 1] / 3", "x[:, 1].exp()", "input 1 .* another function"),
        ("goal=3.0", "goal=4.0", "input 0 is 'level - 3' in the controller and 'level - 4'"),
    ],
)
def test_a_plant_that_no_longer_fits_the_controller_is_refused(run, old, new, words):
    edit(old, new)
    with pytest.raises(epi.EpiError, match=f"{words}.*init_from"):
        verified()
    with pytest.raises(epi.EpiError, match="does not fit this plant"):
        epi.export(run, "it.c", monitor=True)


def test_the_class_of_a_users_policy_is_part_of_what_is_certified():
    Path("plant.py").write_text(PLANT.replace("control_rate_bounds, initial_control", "_, _"))
    source = (
        "from epi_lightning import EPI\nfrom epi_lightning.networks._policy import Policy\n"
        "class Own(Policy):\n    def forward(self, *it): return super().forward(*it) / 2\n"
        "class Mine(EPI):\n    def make_policy(self): return Own(self.task, [8])\n"
    )
    Path("mine.py").write_text(source)
    Path("other.py").write_text(source.replace("/ 2", "/ -2"))
    fitted("algorithm.name=mine.py:Mine")
    assert verified()["certified"] and of_run().certificate
    assert not standing(Checkpoint.open("run"), "other.py:Mine").certificate
    shutil.copy("other.py", "mine.py")
    assert not of_run().certificate and "mine.py has changed" in of_run().sentences[1]


def test_data_that_the_plant_reads_as_it_is_imported_is_part_of_it(run):
    edit("limit=2.0", "limit=float(open('limit.txt').read())")
    Path("limit.txt").write_text("2")
    assert verified()["certified"] and of_run().certificate
    Path("limit.txt").write_text("-1")
    assert not of_run().certificate and verified()["violations"] == 29


def test_a_module_that_was_edited_after_its_import_is_not_tested_in_the_files_name(run, request):
    Path("imported_plant.py").write_text(PLANT)
    named = ["task.name=imported_plant:Plant"]
    request.addfinalizer(lambda: sys.modules.pop("imported_plant"))
    assert verified(named)["certified"] and of_run().certificate  # the same code, elsewhere
    Path("imported_plant.py").write_text(PLANT.replace("limit=2.0", "limit=-1.0"))
    with pytest.raises(epi.EpiError, match="since this process imported"):
        verified(named)
    importlib.reload(sys.modules["imported_plant"])
    assert verified(named)["violations"] == 29 and not of_run().certificate


def test_a_script_is_the_source_of_its_own_class(monkeypatch):
    script = types.ModuleType("__main__")
    script.__file__ = str(Path("script.py").resolve())
    Path("script.py").write_text(source := f"{PLANT}OUTPUT = 'result.json'")
    Path("result.json").write_text("1")
    exec(source, vars(script))
    monkeypatch.setitem(sys.modules, "__main__", script)
    fitted("task.name=__main__:Plant")
    verified()
    Path("result.json").write_text("2")
    assert of_run().certificate
    Path("script.py").write_text(source.replace("limit=2.0", "limit=-1.0"))
    assert "script.py has changed" in of_run().sentences[1]


def test_shorter_steps_are_of_the_same_plant_and_may_refute_its_certificate(run):
    finer = verified(["task.max_step=0.1"])
    assert of_run().certificate["overrides"] == {"task.max_step": 0.1}
    verified()
    Path(finer["file"]).write_text(json.dumps(finer | {"certified": False, "violations": 20}))
    assert not of_run().certificate and "20 of 29" in of_run().unsafe


def test_a_result_that_cannot_be_read_is_not_taken_for_none(run):
    verified()
    Path("run/verification/best.json").write_text('{"format": "epi_lightning.verif')
    for verb in (verified, lambda: epi.export(run, "it.c")):
        with pytest.raises(epi.EpiError, match=r"restore .*best\.json"):
            verb()
    assert "may tell of a violation" in epi.report(run, "report").read_text()


def test_an_override_may_change_the_plant_and_not_the_controller(run):
    with pytest.raises(epi.EpiError, match=r"task\.clock\.announced"):
        verified(["task.clock.announced=false"])
    edit("[(0, 1), (0, 1)]", "[(0, 1), (5, 90)]")
    assert verified()["certified"]
    assert verified(arguments(goal=4.0, limit=0.5))["violations"]
    found = of_run()
    assert found.certificate and not found.unsafe and "another plant" in found.sentences[-1]


def test_a_controller_that_breaks_a_rate_is_not_certified(run):
    subject = Subject(Checkpoint.open(run), ())
    subject.policy = lambda seen, dt: seen.new_ones(len(seen), 1, 2)
    with Workers(subject, 1) as workers:
        result = certify(workers, Plan.of(0.1, 0.95), Draws(True, False, []))
    assert result["out_of_bounds"] == result["violations"] == 29 and not result["certified"]


@pytest.mark.parametrize(
    ("values", "words"),
    [({"end": 0.1}, "almost as they began"), ({"end": 1.3, "drift": 1.0}, "early in failure")],
)
def test_episodes_that_mostly_end_early_certify_nothing(run, values, words):
    result = verified(arguments(**values))
    assert not result["violations"] and not result["certified"] and words in result["withheld"][0]


def test_a_few_early_failures_are_only_counted(run):
    result = verified(arguments(end=0.8))
    assert result["certified"] and "ended early in failure" in result["caveats"][0]


@pytest.mark.slow
def test_an_endless_plant_is_certified_on_long_runs_if_it_has_settled(run):
    def endless(**values):
        return verified(arguments(**values) | {"task.clock.endless": True}, risk=0.3)

    assert verified(arguments(drift=0.3))["certified"] and endless(drift=0.3)["violations"]
    creeping = endless(drift=0.01)
    assert not creeping["violations"] and "has not settled" in creeping["withheld"][0]
    settled = endless(drift=0.9, decay=0.5)
    assert settled["certified"] and "10 times its clock" in settled["covers"]
    assert 9 < settled["episode_seconds"][0] < 11


@pytest.mark.slow
def test_a_weaker_verify_erases_no_refusal(run):
    edit("limit=2.0", "limit=0.9")
    refused = verified(risk=0.05, episodes=200, search=500)
    weak = verified(risk=0.9, episodes=20)
    assert weak["certified"] and "earlier attempt was NOT certified" in weak["caveats"][-1]
    assert f"{refused['violations']} of 200" in of_run().unsafe
    assert "NOT certified" in epi.report(run, "report").read_text()
    (worst,) = Path("run/verification/earlier").glob("*-worst.json")
    assert epi.rollout(run, replay=worst)["constraint"].max() > 0
    edit("limit=2.0", "limit=2.00")
    assert verified(risk=0.9)["certified"] and of_run().unsafe
    assert verified(risk=0.05, episodes=200)["certified"] and not of_run().unsafe


@pytest.mark.slow
def test_only_a_larger_certificate_outweighs_a_violation_in_fit():
    Path("plant.py").write_text(PLANT)
    summary = fitted("task.arguments.limit=0.98", "evaluation.final_episodes=200", "risk=1e-3")
    assert not summary["verdict"]["safe"] and "NOT SAFE" in of_run().unsafe
    assert verified(risk=0.5)["certified"] and of_run().unsafe
    assert verified(episodes=400)["certified"] and not of_run().unsafe


@pytest.mark.slow
def test_a_certificate_for_part_of_the_delays_answers_only_for_rare_violations():
    Path("plant.py").write_text(PLANT)
    fitted("task.delay=[0,0.2]")
    verified(["task.delay=[0,0.3]"])
    assert of_run().certificate is None
    verified(["task.delay=0.1"])
    assert of_run().certificate and "only for task.delay=0.1" in of_run().sentences[0]
    summary = json.loads(Path("run/summary.json").read_text())
    for rate, unsafe in ((0.05, False), (0.5, True)):
        summary["metrics"] |= {"violation_rate": rate, "episodes": 20}
        summary["verdict"]["safe"] = False
        Path("run/summary.json").write_text(json.dumps(summary))
        assert bool(of_run().unsafe) == (of_run().certificate is None) == unsafe


def test_a_retry_needs_more_episodes_and_a_repeat_is_no_retry(run):
    edit("limit=2.0", "limit=0.5")
    first, second = verified(), verified(seed=1)
    assert (first["attempt"], second["attempt"]) == (1, 2)
    # 29 episodes pass a risk of 0.1 with chance 0.9²⁹, which leaves the rest of 5%.
    assert second["episodes"] == np.ceil(np.log((0.05 - 0.9**29) / 2) / np.log(0.9))
    assert verified(seed=1)["violations"] == second["violations"] and verified()["attempt"] == 1


def test_no_retry_can_pass_once_earlier_tests_refute_its_risk(run):
    edit("limit=2.0", "limit=0.1")
    assert verified()["clauses"]["unrefuted"]
    assert "refutes a risk of 0.1" in verified(seed=1)["withheld"][-1]


@pytest.mark.parametrize("habit", ["seeds", "more episodes", "smaller risks"])
def test_trying_until_one_passes_errs_no_more_often_than_the_confidence_allows(habit):
    """The exact chance of a pass in 12 attempts at a true risk of 0.1, which is over 25% if each
    is judged alone. Failures that are certain keep the chance of every later pass at its most."""
    earlier, failing = [], 1.0
    for seed in range(12):
        risk = 0.1 - 0.004 * seed * (habit == "smaller risks")
        plan = Plan.of(
            risk, 0.95, 100 + 7 * seed if habit == "more episodes" else None, seed, earlier
        )
        counts = np.arange(plan.episodes)
        passes = [risk_bound(it, plan.episodes, plan.attempt_confidence) <= risk for it in counts]
        failing *= 1 - scipy.stats.binom.pmf(counts[passes], plan.episodes, 0.1).sum()
        earlier.append(vars(plan) | {"violations": plan.episodes // 3})
    assert 0.02 < 1 - failing <= 0.05


@pytest.mark.slow
def test_a_second_fit_makes_the_folders_name_ambiguous(run):
    second = fitted("task.arguments.limit=0.5")
    for verb in (epi.verify, epi.evaluate, epi.load_policy, lambda it: epi.export(it, "a.c")):
        with pytest.raises(epi.EpiError, match=r"older run.*run-2.*last\.ckpt"):
            verb(run)
    assert "run-2" in epi.report(run, "report").read_text()
    assert epi.load_policy("run/checkpoints/last.ckpt") and epi.load_policy(second["run_dir"])
    shutil.rmtree(second["run_dir"])
    assert epi.load_policy(run)


@pytest.mark.parametrize("changes", [[], ["task.arguments.limit=0.5"]])
def test_a_resume_keeps_the_finished_policy_and_its_certificate(run, changes):
    certified = verified()
    if changes:
        with pytest.raises(epi.EpiError, match="nothing would be trained"):
            epi.fit(None, changes, ckpt_path=run)
    epi.fit(None, ["iterations=2", *changes], ckpt_path=run)
    kept = Checkpoint.open("run/earlier/iteration-1")
    assert fingerprint(kept) == certified["policy"] and standing(kept).certificate
    assert not of_run().certificate or of_run().certificate["tested"] != certified["tested"]
    best = Checkpoint.open("run/checkpoints/best.ckpt")
    assert best.config().task == Checkpoint.open(run).config().task


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_releases_result_opens_and_certifies_no_export(version):
    """The fixture was written by release 0.3. Version 1 is that without its later keys."""
    shutil.copytree(TESTS / "fixtures" / "format-3" / "epi", "run")
    shutil.copytree(TESTS / "fixtures" / "verification-2", "run/verification")
    path = Path("run/verification/last.json")
    stored = json.loads(path.read_text())
    if version == 1:
        for key in ("withheld", "episode_seconds", "never_varied", "finer", "installation"):
            del stored[key]
        for margin in stored["margins"]:
            del margin["advice"]
        path.write_text(json.dumps(stored | {"version": 1}))
    page = epi.report("run", "report").read_text()
    assert f"Certified: {stored['violations']} of {stored['episodes']}" in page
    assert "actuation delay" in page and of_run().certificate is None
    assert "earlier release" in of_run().sentences[1]
    (worst,) = Path("run/verification").glob("last-*-worst.json")
    assert "task.noise.form" in worst.read_text() and epi.rollout("run", replay=worst)
