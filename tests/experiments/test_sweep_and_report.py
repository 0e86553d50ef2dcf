import re
import shutil
import signal
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
import scipy.stats
import torch
from support import COMMAND, TESTS, TINY, learned_state, read_csv, tiny_fit, wait_until

import epi_lightning
from epi_lightning.cli._main import main
from epi_lightning.config._shipped import shipped_studies
from epi_lightning.config._study import read_study
from epi_lightning.experiments.reports._figures import z_through_training
from epi_lightning.experiments.runs._results import read_results
from epi_lightning.experiments.runs._statistics import over_seeds
from epi_lightning.verification._verify import verify

HOSTILE = "=1+1 <img src=x onerror=alert(1)> $\\frac$ é"


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_studies())
def test_every_study_resolves_at_both_sizes(name):
    full, quick = read_study(name), read_study(name, quick=True)
    if not name.startswith("search"):
        assert full.seeds == list(range(113, 121))
    assert (
        len(quick.seeds) * len(quick.configs) < len(full.seeds) * len(full.configs)
        or quick.overrides != full.overrides
    )
    for study in (full, quick):
        study.seeds = study.seeds[:1]
        runs = study.runs()
        assert len({run.folder_name for run in runs}) == len(runs) > 0


@pytest.mark.slow
def test_a_sweep_carries_on_past_a_failure_then_skips_what_finished(capsys):
    Path("study.yaml").write_text(
        "title: Mine\nconfigs: mpe_target\nseeds: [1, 2]\nepisodes: 3\n"
        f"variants:\n  broken: {{init_from: absent.ckpt}}\n  '{HOSTILE}': {{}}\n"
        "evaluations:\n  as trained: {}\n  coarse: {task.clock.dt: 1}\n",
        encoding="utf-8",
    )
    assert main(["sweep", "study.yaml", *TINY, "--output", "out"]) == 1
    assert "absent.ckpt" in capsys.readouterr().err
    rows = read_csv("out/results.csv")
    assert [(row["seed"], row["evaluation"]) for row in rows] == [
        (s, e) for s in "12" for e in ("as trained", "coarse")
    ]
    assert {row["variant"] for row in rows} == {"'" + HOSTILE}

    finished = {path: path.stat().st_mtime_ns for path in Path("out").glob("*/*/last.ckpt")}
    again = epi_lightning.sweep("study.yaml", TINY, output="out", seeds=[1])
    assert (len(again["rows"]), len(again["failed"])) == (4, 1)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert main(["report", "out", "--output", "page"]) == 0
    assert [row["seeds"] for row in read_csv("page/summary.csv")] == ["2", "2"]


@pytest.mark.slow
def test_a_stopped_sweep_resumes_its_run():
    words = ["sweep", "--config", "mpe_target", *TINY, "iterations=150", "--output", "out"]
    with subprocess.Popen([*COMMAND, *words]) as process:
        wait_until(lambda: list(Path("out").glob("*/*/last.ckpt")))
        process.send_signal(signal.SIGTERM)
    (last,) = Path("out").glob("*/*/last.ckpt")
    assert process.returncode != 0 and learned_state(last)["/run/iteration"] < 150
    assert main(words) == 0
    assert learned_state(last)["/run/iteration"] == 150
    assert len(list(last.parents[1].glob("events.*"))) == 2


@pytest.mark.slow
def test_a_grid_through_submitit():
    grid = [*TINY, "algorithm.name=epi,macpo"]
    done = epi_lightning.sweep(overrides=grid, config="mpe_target", slurm={"cluster": "local"})
    assert not done["failed"]
    assert [row["algorithm"] for row in done["rows"]] == ["epi", "macpo"]


def test_a_mistake_stops_a_sweep_before_it_starts():
    with pytest.raises(epi_lightning.EpiError, match="Did you mean 'macpo'"):
        epi_lightning.sweep(overrides=["algorithm.name=epi,macpoo"], config="mpe_target")
    assert not list(Path().iterdir())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.addresses = "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.addresses += [value for name, value in attributes if name in ("src", "href")]


@pytest.mark.slow
def test_a_report_is_self_contained_and_names_stay_text(trained):
    shutil.copytree(trained("mpe_corridor")["run_dir"], HOSTILE)
    tiny_fit("mpe_corridor", "run_dir=_other", "algorithm.margin=0.3")
    tiny_fit("mpe_corridor", "run_dir=_twin", "algorithm.margin=0.3", "seed=1")
    page = Page(epi_lightning.report([HOSTILE, "_other", "_twin"], "report"))
    assert HOSTILE in page.text
    assert all(re.match("data:|#", address) for address in page.addresses)
    assert sum(address.startswith("data:image/png") for address in page.addresses) == 6
    summary = read_csv("report/summary.csv")
    assert [(row["variant"], row["seeds"]) for row in summary] == [
        ("'" + HOSTILE, "1"),
        ("_other and 1 more", "2"),
    ]
    assert read_csv("report/curves.csv")[0]["run"] == "'" + HOSTILE
    with pytest.raises(epi_lightning.EpiError, match="no finished run"):
        epi_lightning.report("report", "again")


def test_the_picture_of_the_branch_names_the_constraints(trained):
    (run,) = read_results(Path(trained("mpe_target")["run_dir"]))
    for constraint, name in zip(
        run.summary["metrics"]["constraints"], ("cold", HOSTILE), strict=True
    ):
        constraint["name"] = name
    axes = z_through_training(run).axes
    rows = axes[len(axes) // 2]
    assert [label.get_text() for label in rows.get_yticklabels()] == ["cold", "=1+1 <img s…"]


def test_intervals_over_seeds_match_scipy():
    costs, labels = [3.1, 3.4, 3.2], {"task": "t", "variant": "v", "evaluation": ""}
    (row,) = over_seeds(
        [labels | {"cost": cost, "violation_rate": 0.0, "episodes": 100} for cost in costs]
    )
    interval = scipy.stats.ttest_1samp(costs, 0).confidence_interval()
    assert row["cost"] + row["cost_half_width"] == pytest.approx(interval.high)
    assert row["violation_rate_high"] == pytest.approx(
        scipy.stats.binomtest(0, 300).proportion_ci().high
    )


def test_a_report_says_that_a_stored_run_violates():
    runs = TESTS / "fixtures" / "format-1"
    text = Page(epi_lightning.report([runs / "epi", runs / "sweep"], "report")).text
    assert "Unsafe: epi, seed 113" in text and "1 of 2 episodes violate" in text
    assert text.count("Unsafe") == text.count("unsafe: 1 of 1") == 1
    assert "a certified policy may be marked too" in text


@pytest.mark.slow
def test_a_report_shows_a_verification_until_training_goes_on(trained):
    shutil.copytree(trained("mpe_target")["run_dir"], "run")
    changes, wishes = ["task.clock.steps=3", "task.clock.duration=0.3"], ["task.radius=9"]
    verify("run", changes, risk=0.1, search=0, vary=wishes, jobs=1)
    page = Page(epi_lightning.report("run", "report"))
    assert "Certified: 0 of 29 episodes" in page.text and "actuation delay (s)" in page.text
    assert "Margins: violations as each change grows" in page.text
    assert page.text.count("fit's test: run") == page.text.count("verify: run") == 1
    assert ("Thin margins" in page.text) == ("A thin margin" in page.text)
    assert [row["name"] for row in read_csv("report/margins.csv")][2:] == [
        "sensor_noise",
        "task.radius",
        "actuator_gain",
        "unannounced_clock",
        "long_run",
    ]
    shutil.copy(trained("mpe_target", "macpo")["checkpoint"], "run/checkpoints/last.ckpt")
    assert "Certified" not in Page(epi_lightning.report("run", "again")).text


@pytest.mark.parametrize("part", ["algorithm", "task"])
def test_a_report_runs_no_code_that_a_run_names(trained, part):
    shutil.copytree(trained("mpe_target")["run_dir"], "run")
    Path("trap.py").write_text("open('sprung', 'w').close()")
    name, checkpoint = f"{Path('trap.py').resolve()}:Trap", Path("run/checkpoints/last.ckpt")
    contents = torch.load(checkpoint)
    contents["config"][part]["name"] = name
    torch.save(contents, checkpoint)
    Path("run/config.yaml").write_text(f"{part}: {name}\n")
    text = Page(epi_lightning.report("run", "report")).text
    assert ("does not run a system of your own" in text) == (part == "task")
    assert ("Trajectories of each" in text) == (part == "algorithm")
    assert not Path("sprung").exists()


@pytest.mark.slow
def test_a_report_gives_the_verdict_and_each_constraint():
    summary = tiny_fit("mpe_corridor", "task.radius=0.3", "run_dir=run")
    text = Page(epi_lightning.report("run", "report")).text
    assert all(sentence in text for sentence in summary["verdict"]["sentences"])
    assert "NOT SAFE" in text and "success rate" not in text
    for row, entry in zip(
        read_csv("report/constraints.csv"), summary["metrics"]["constraints"], strict=True
    ):
        assert row["constraint"] == entry["name"] and float(row["violation_rate"]) == 1
        assert float(row["least_clearance"]) == pytest.approx(-entry["worst"], rel=1e-5)
