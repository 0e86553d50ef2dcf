"""Runs a sweep's job files here or on SLURM, yielding each with its problem, or "" for none."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError, MissingExtraError
from epi_lightning.analysis._job import run_job


def _start(job: Path) -> subprocess.Popen[bytes]:
    # Each run has one core's worth of work; more BLAS threads would only contend.
    env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    with job.with_name("log.txt").open("ab") as output:
        command = [sys.executable, "-m", "epi_lightning.analysis._job", str(job)]
        return subprocess.Popen(command, stdout=output, stderr=output, env=env)


def run_locally(waiting: list[Path], jobs: int) -> Generator[tuple[Path, str]]:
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
                problem = f"exit code {code}: {lines[-1] if lines else ''} (see its log.txt)"
                yield job, problem if code else ""
    finally:
        for process in running.values():
            process.terminate()  # it saves, then exits
        for process in running.values():
            process.wait()
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def slurm_executor() -> Any:
    try:
        import submitit
    except ModuleNotFoundError as error:
        raise MissingExtraError("A sweep on SLURM", "slurm") from error
    return submitit.AutoExecutor


def run_on_slurm(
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
            stopped = "it was stopped; sweep again to resume"
            yield job_files[job.job_id], "" if job.result() else stopped
