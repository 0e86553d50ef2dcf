"""Sweeps against stand-ins for SLURM's commands, which keep their state in files."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import submitit
from support import TESTS, TINY, learned_state, read_csv, wait_until

import epi_lightning as epi
from epi_lightning._files import sole_writer
from epi_lightning.experiments.sweeps._job import run_job

COMMANDS = {
    "srun": "exit 1",
    "sbatch": """
        if grep -q 'partition=nowhere' "$1"; then echo 'invalid partition specified' >&2; exit 1; fi
        echo x >> "$STATE/submitted"
        echo "Submitted batch job $(( 40 + $(wc -l < "$STATE/submitted") ))"
    """,
    "squeue": 'cat "$STATE/queue"',
    "sacct": "echo 'JobID|State|NodeList'",
    "scontrol": 'echo "$@" >> "$STATE/scontrol"',
}


@pytest.fixture
def submissions(tmp_path, monkeypatch):
    """Counts the calls of sbatch. Every sweep is interrupted once it has begun to wait."""
    Path("bin").mkdir()
    for name, script in COMMANDS.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    Path("submitted").touch()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STATE", str(tmp_path))

    def interrupt(jobs, **_):
        if jobs:
            raise KeyboardInterrupt
        return []

    monkeypatch.setattr(submitit.helpers, "as_completed", interrupt)
    return lambda: len(Path("submitted").read_text().split())


def sweep(*overrides, seeds=(1, 2), **slurm):
    return epi.sweep(
        None, [*TINY, *overrides], config="oscillator", seeds=seeds, output="out", slurm=slurm
    )


def test_sweeping_again_submits_only_what_has_left_the_queue(submissions):
    for queue, calls in (("", 1), ("41_0\n41_1\n", 1), ("41_1\n", 2)):
        Path("queue").write_text(queue)
        with pytest.raises(KeyboardInterrupt):
            sweep()
        assert submissions() == calls
    ids = [path.read_text().strip() for path in sorted(Path("out").glob("*/slurm_job_id.txt"))]
    assert ids == ["42", "41_1"]
    Path("queue").unlink()
    with pytest.raises(epi.EpiError, match="nothing was submitted"):
        sweep()


def test_a_wrong_partition_is_named(submissions):
    with pytest.raises(epi.EpiError, match="sbatch refused the jobs: invalid partition"):
        sweep(slurm_partition="nowhere")


@pytest.mark.slow
def test_a_job_at_its_time_limit_is_requeued_and_resumes(submissions):
    with pytest.raises(KeyboardInterrupt):
        sweep("iterations=40", "checkpoint_seconds=0", seeds=[1], timeout_min=5)
    (job,) = Path("out").glob("*/job.json")
    last, logs = job.parent / "checkpoints" / "last.ckpt", Path("out/slurm").resolve()
    node = {"SLURM_JOB_ID": "41", "SLURM_JOB_NODELIST": "a", "SUBMITIT_EXECUTOR": "slurm"}
    command = [sys.executable, "-m", "submitit.core._submit", logs]
    with subprocess.Popen(command, env=os.environ | node) as process:
        wait_until(lambda: last.exists() or process.poll() is not None)
        process.send_signal(signal.SIGUSR2)
    assert Path("scontrol").read_text() == "requeue 41\n"
    assert learned_state(last)["/run/iteration"] < 40
    assert submitit.SlurmJob(logs, "41").submission().result() == ""
    assert sweep("iterations=40", seeds=[1])["rows"][0]["iteration"] == 40


def test_no_two_processes_write_one_folder(submissions, monkeypatch):
    monkeypatch.setattr("epi_lightning.experiments.sweeps._job._PATIENCE", 0.0)
    with pytest.raises(KeyboardInterrupt):
        sweep(seeds=[1])
    (job,) = Path("out").glob("*/job.json")
    job.with_name("config.yaml").write_text("of a run that has yet to save")
    for lock in (".job.lock", ".lock"):
        with sole_writer(job.parent, lock), pytest.raises(epi.EpiError, match="another process"):
            run_job(str(job))
    assert job.with_name("config.yaml").exists()
    with sole_writer(Path("out")), pytest.raises(epi.EpiError, match="another process"):
        sweep()


@pytest.mark.slow
def test_an_edited_plant_is_trained_again_and_its_old_runs_are_kept(submissions):
    plant = (
        "from epi_lightning import ODESystem\nclass Plant(ODESystem):\n"
        "    action_sizes, control_bounds, start_bounds = (1,), (-1, 1), [(0, 0.1)]\n"
        "    def f(self, x, u): return 0.01 * u\n"
        "    def l(self, x, u): return x[:, 0] ** 2\n"
        "    def c(self, x): return x[:, 0] - %s\n"
    )
    Path("plant.yaml").write_text("task: {name: plant.py:Plant, clock: {steps: 3}}\n")
    Path("queue").touch()

    def again(limit, seed):
        Path("plant.py").write_text(plant % limit)
        options = {"config": "plant.yaml", "seeds": [seed], "output": "out", "slurm": {}}
        with suppress(KeyboardInterrupt):
            epi.sweep(None, [*TINY, "iterations=1"], **options)
        listed = json.loads(Path("out/sweep.json").read_text())["runs"]
        return [it["folder"] for it in listed], len(read_csv("out/results.csv"))

    (first,), _ = again(1, seed=1)
    assert run_job(f"out/{first}/job.json") == ""
    assert again(-1, seed=1) == ([f"{first}-2"], 0)
    assert again(1, seed=1) == ([first], 1)
    (other,), rows = again(-1, seed=2)
    assert "seed2" in other and rows == 0 and Path("out", first, "result.json").exists()


def test_a_format_1_sweep_is_carried_on_and_not_begun_again(submissions):
    shutil.copytree(TESTS / "fixtures" / "format-1" / "sweep", "out")
    (entry,) = json.loads(Path("out/sweep.json").read_text())["runs"]
    overrides = shlex.split(entry["command"])[5:]
    for _ in range(2):
        done = epi.sweep(None, overrides, config=entry["config"], output="out", slurm={})
        assert [row["run"] for row in done["rows"]] == [entry["folder"]]
    assert submissions() == 0
