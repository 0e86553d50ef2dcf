"""Many runs, in parallel here or on SLURM. Running a sweep again carries it on."""

import json
import logging
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from epi_lightning._errors import ConfigError, EpiError, MissingExtraError
from epi_lightning._files import SWEEP_VERSION, write_json
from epi_lightning.analysis._job import run_job
from epi_lightning.analysis._results import read_json, read_sweep, rows_of, write_csv
from epi_lightning.config._load import Overrides
from epi_lightning.config._machine import available_cores
from epi_lightning.config._study import PlannedRun, Study, read_study

log = logging.getLogger("epi_lightning")


def sweep(
    study: str | Path | None = None,
    overrides: Overrides = (),
    *,
    config: str | Path | None = None,
    seeds: Sequence[int] = (),
    output: str | Path | None = None,
    quick: bool = False,
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Run a study, or a grid over one `config`; "key=a,b" in `overrides` is an axis.

    `slurm` holds submitit's executor parameters. Returns the `output` folder, the result `rows`,
    and the folders of the runs that `failed`.
    """
    plan = _plan(study, config, quick)
    plan.seeds = list(seeds) or plan.seeds
    plan.extend(overrides)
    if jobs is not None and jobs < 1:
        raise ConfigError(f"jobs must be 1 or more, not {jobs}")
    runs = plan.runs()
    executor = None if slurm is None else _slurm_executor()
    folder = Path(output or Path("runs", plan.name)).expanduser().resolve()
    jobs = jobs or available_cores()
    waiting = _write_jobs(
        plan, runs, folder, threads=0 if executor else max(1, available_cores() // jobs)
    )
    distinct = len({run.folder_name for run in runs})
    log.info("%s: %d runs, %d already finished", folder, distinct, distinct - len(waiting))
    failed = []
    outcomes = (
        _on_slurm(executor, waiting, folder, slurm or {}) if executor else _locally(waiting, jobs)
    )
    with closing(outcomes), tqdm(total=len(waiting), unit="run", disable=not waiting) as bar:
        for job, problem in outcomes:
            if problem:
                failed.append(str(job.parent))
                log.warning("%s failed: %s", job.parent.name, problem)
            write_csv(folder / "results.csv", rows_of(read_sweep(folder)))
            bar.update()
    rows = rows_of(read_sweep(folder))
    write_csv(folder / "results.csv", rows)
    return {"output": str(folder), "rows": rows, "failed": failed}


def _plan(study: str | Path | None, config: str | Path | None, quick: bool) -> Study:
    if study is not None and config is None:
        return read_study(study, quick)
    if study is not None or config is None or quick:
        raise ConfigError("give either a study, which may be quick, or a config to vary")
    return Study(f"{Path(config).stem}-sweep", Path(config).stem, [str(config)])


def _write_jobs(plan: Study, runs: list[PlannedRun], folder: Path, threads: int) -> list[Path]:
    """Record the sweep, and return the job files of the runs that are not finished."""
    evaluations = plan.evaluations or {"": []}
    listed = (
        read_json(folder / "sweep.json", SWEEP_VERSION)["runs"]
        if (folder / "sweep.json").exists()
        else []
    )
    # Runs from an earlier call stay listed, unless this one replaces them.
    entries = {(entry["config"], entry["variant"], entry["seed"]): entry for entry in listed}
    waiting = {}
    for run in runs:
        own = folder / run.folder_name
        entries[run.config, run.variant, run.settings.seed] = {
            "config": run.config,
            "variant": run.variant,
            "seed": run.settings.seed,
            "folder": run.folder_name,
            "command": shlex.join(["python", "-m", "epi_lightning", "fit", *run.overrides]),
        }
        result = own / "result.json"
        if result.exists() and json.loads(result.read_bytes())["asked"] == [
            plan.episodes,
            evaluations,
        ]:
            continue
        settings = asdict(run.settings) | {"run_dir": str(own)}
        settings["physics_threads"] = settings["physics_threads"] or threads
        waiting[own] = own / "job.json"
        write_json(
            waiting[own],
            {"settings": settings, "episodes": plan.episodes, "evaluations": evaluations},
        )
    manifest = {"version": SWEEP_VERSION, "title": plan.title, "runs": list(entries.values())}
    write_json(folder / "sweep.json", manifest)
    return list(waiting.values())


def _start(job: Path) -> subprocess.Popen[bytes]:
    # Each run has one core's worth of work; more BLAS threads would only contend.
    env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    with job.with_name("log.txt").open("ab") as output:
        command = [sys.executable, "-m", "epi_lightning.analysis._job", str(job)]
        return subprocess.Popen(command, stdout=output, stderr=output, env=env)


def _locally(waiting: list[Path], jobs: int) -> Generator[tuple[Path, str]]:
    queue, running = list(waiting), dict[Path, subprocess.Popen[bytes]]()
    on_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if on_main else None
    try:
        while queue or running:
            while queue and len(running) < jobs:
                running[queue[0]] = _start(queue[0])
                queue.pop(0)
            time.sleep(0.1)
            for job in [job for job, process in running.items() if process.poll() is not None]:
                code = running.pop(job).returncode
                lines = job.with_name("log.txt").read_text(errors="replace").strip().splitlines()
                yield (
                    job,
                    f"exit code {code}: {lines[-1] if lines else ''} (see its log.txt)"
                    if code
                    else "",
                )
    finally:
        for process in running.values():
            process.terminate()  # it saves, then exits
        for process in running.values():
            process.wait()
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _slurm_executor() -> Any:
    try:
        import submitit
    except ModuleNotFoundError as error:
        raise MissingExtraError("A sweep on SLURM", "slurm") from error
    return submitit.AutoExecutor


def _on_slurm(
    executor_class: Any, waiting: list[Path], folder: Path, parameters: Mapping[str, Any]
) -> Generator[tuple[Path, str]]:
    import submitit

    options = {"timeout_min": 60, "cpus_per_task": 2, **parameters}
    try:
        executor = executor_class(folder / "slurm", cluster=options.pop("cluster", "slurm"))
        executor.update_parameters(**options)
    except (RuntimeError, NameError, AssertionError, KeyError) as error:
        raise EpiError(f"submitit cannot submit from here: {error}") from error
    submitted = executor.map_array(run_job, list(map(str, waiting))) if waiting else []
    job_files = {job.job_id: file for job, file in zip(submitted, waiting, strict=True)}
    for job in submitit.helpers.as_completed(submitted, poll_frequency=1):
        if (problem := job.exception()) is not None:
            yield job_files[job.job_id], f"{str(problem).splitlines()[0]} (see {job.paths.stderr})"
        else:
            yield (
                job_files[job.job_id],
                "" if job.result() else "it was stopped; sweep again to resume",
            )
