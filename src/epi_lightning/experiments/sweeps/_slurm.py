"""Runs a sweep's job files through submitit, yielding each with its problem, or "" for none."""

import getpass
import logging
import signal
import subprocess
import threading
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError, MissingExtraError
from epi_lightning._files import write_text
from epi_lightning.experiments.sweeps._job import run_job

log = logging.getLogger("epi_lightning")

_JOB_ID = "slurm_job_id.txt"  # in a run's folder
_REQUEUES = 20  # after a time limit, unless slurm_max_num_timeout is given


class _Job:
    def __call__(self, job_file: str) -> str:
        try:
            return run_job(job_file)
        except EpiError as error:
            return str(error)

    def checkpoint(self, job_file: str) -> Any:
        """What submitit requeues at the time limit: the same call, which resumes the run."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, job_file)


def require_submitit() -> None:
    if not find_spec("submitit"):
        raise MissingExtraError("A sweep on SLURM", "slurm")


def _still_queued(waiting: list[Path]) -> dict[Path, str]:
    """The job files that an interrupted sweep has left pending or running, and their jobs."""
    records = {file: file.with_name(_JOB_ID) for file in waiting}
    ids = {file: path.read_text().strip() for file, path in records.items() if path.exists()}
    if not ids:
        return {}
    command = ["squeue", "--noheader", "--array", "--format=%i", f"--user={getpass.getuser()}"]
    try:
        queue = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError) as error:
        raise EpiError(
            "squeue cannot tell whether this sweep's earlier jobs are still there, so nothing was "
            f"submitted: {getattr(error, 'stderr', None) or error}"
        ) from None
    return {file: job_id for file, job_id in ids.items() if job_id in queue}


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C and SIGTERM, so that no job is submitted and not recorded."""
    held: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    previous = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in ((signal.SIGINT, signal.SIGTERM) if on_main else ())
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def run_on_slurm(
    waiting: list[Path], folder: Path, parameters: Mapping[str, Any]
) -> Generator[tuple[Path, str]]:
    import submitit
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    options = {"timeout_min": 60, "cpus_per_task": 2, **parameters}
    cluster, logs = options.pop("cluster", "slurm"), folder / "slurm"
    requeues = options.pop("slurm_max_num_timeout", _REQUEUES)
    try:
        executor = submitit.AutoExecutor(logs, cluster, slurm_max_num_timeout=requeues)
        executor.update_parameters(**options)
    except (RuntimeError, NameError, AssertionError, KeyError, ValueError) as error:
        raise EpiError(f"submitit cannot submit from here: {error}") from error
    queued = _still_queued(waiting)
    jobs: dict[Path, Any] = {file: submitit.SlurmJob(logs, it) for file, it in queued.items()}
    if queued:
        log.info("%d jobs of an earlier call are still in the queue", len(queued))
    if fresh := [file for file in waiting if file not in queued]:
        with _uninterrupted():
            try:
                submitted = executor.map_array(_Job(), list(map(str, fresh)))
            except (FailedJobError, FailedSubmissionError, OSError, ValueError) as error:
                raise EpiError(f"sbatch refused the jobs: {str(error).strip()}") from None
            for file, job in zip(fresh, submitted, strict=True):
                jobs[file] = job
                if cluster == "slurm":
                    write_text(file.with_name(_JOB_ID), f"{job.job_id}\n")
    files = {job.job_id: file for file, job in jobs.items()}
    try:
        for job in submitit.helpers.as_completed(list(jobs.values()), poll_frequency=1):
            yield files[job.job_id], _problem(job)
    except KeyboardInterrupt:
        log.warning("the jobs stay in the queue. Sweep again to wait for them, or scancel them.")
        raise


def _problem(job: Any) -> str:
    if (error := job.exception()) is not None:
        return f"{str(error).splitlines()[0]} (see {job.paths.stderr})"
    return str(job.result())
