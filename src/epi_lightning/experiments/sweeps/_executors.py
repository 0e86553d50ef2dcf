"""Runs a sweep's job files on this machine, yielding each with its problem, or "" for none."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Generator
from pathlib import Path


def _start(job: Path) -> subprocess.Popen[bytes]:
    # Each run has one core's worth of work; more BLAS threads would only contend.
    env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    with job.with_name("log.txt").open("ab") as output:
        command = [sys.executable, "-m", "epi_lightning.experiments.sweeps._job", str(job)]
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
