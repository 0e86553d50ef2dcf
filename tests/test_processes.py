import os
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
import torch
from support import TINY, wait_until

import epi_lightning as epi
from epi_lightning._processes import ProcessPool
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

# It has no __main__ guard, and its worker starts a process of its own.
SCRIPT = """
import time
from epi_lightning._processes import ProcessPool
code = "__import__('subprocess').Popen(['sleep', '100']).pid, __import__('os').getpid()"
pool = ProcessPool(1, code, fork=%s)
print(*pool.submit(eval).result(), flush=True)
time.sleep(100)
"""


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize("fork", [False, True])
def test_a_killed_parent_leaves_no_orphans(fork):
    Path("script.py").write_text(SCRIPT % fork)
    with subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE) as parent:
        started = list(map(int, parent.stdout.readline().split()))
        assert len(started) == 2 and not any(map(has_ended, started))
        parent.kill()
    wait_until(lambda: all(map(has_ended, started)))


def test_a_dead_worker_is_reported_with_its_code():
    with closing(ProcessPool(2, 7)) as pool:
        for _ in range(2):
            with pytest.raises(epi.EpiError, match=r"died, with code 7\. Try less"):
                pool.result(pool.submit(os._exit), "Try less.")


def test_closing_ends_a_worker_that_hangs():
    pool = ProcessPool(1, "open('begun', 'w'), __import__('time').sleep(100)")
    hanging = pool.submit(eval)
    wait_until(Path("begun").exists)
    pool.close(0.1)
    with pytest.raises(epi.EpiError, match="code -9"):
        pool.result(hanging, "")


def limit_seen(subject):
    changed = subject.changed({"task.noise.variance": 0.01})
    return os.getpid(), changed.constraint(torch.zeros(1, 1)).item()


@pytest.mark.slow
def test_beside_a_gpu_fresh_workers_get_a_scripts_class_and_never_another_plant(monkeypatch):
    source = (
        "import epi_lightning\nLIMIT = 4\nclass Plant(epi_lightning.ODESystem):\n"
        "    action_sizes, control_bounds, start_bounds = (1,), (-1, 1), [(0, 0.1)]\n"
        "    def f(self, x, u): return u - x\n"
        "    def l(self, x, u): return x[:, 0] ** 2\n"
        "    def c(self, x): return x[:, 0] - LIMIT\n"
    )
    Path("patched_plant.py").write_text(source)
    exec(source, notebook := {"__name__": "__main__"})
    for name, elsewhere in ((notebook["Plant"], True), ("patched_plant:Plant", False)):
        run = epi.fit({"task": {"name": name}}, [*TINY, "iterations=1"])["checkpoint"]
        (notebook if elsewhere else vars(sys.modules["patched_plant"]))["LIMIT"] = 2
        with monkeypatch.context() as patch:
            patch.setattr(torch.accelerator, "is_available", lambda: True)
            patch.delattr(os, "fork")
            with Workers(Subject(Checkpoint.open(run), ()), 2) as workers:
                workers._started.result()
                ((pid, c),) = workers.map(limit_seen, [()])
        assert (pid != os.getpid(), c) == (elsewhere, -2)
