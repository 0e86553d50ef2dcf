import contextlib
import ipaddress
import os
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import psutil
import pytest
from support import COMMAND, TINY, differences, learned_state, tiny_fit, wait_until

import epi_lightning

pytestmark = pytest.mark.slow  # each starts a command, and waits for it to import torch

LAST = Path("run/checkpoints/last.ckpt")
SETTINGS = ["iterations=60", "checkpoint_seconds=0"]


@contextlib.contextmanager
def running(*overrides):
    words = [*COMMAND, "fit", "--config", "oscillator", *TINY, *SETTINGS, "run_dir=run", *overrides]
    with subprocess.Popen(
        words, stdout=-1, stderr=-1, text=True, start_new_session=True
    ) as process:
        try:
            wait_until(lambda: LAST.exists() or process.poll() is not None)
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("number", "ranks", "receiver"),
    [
        (signal.SIGINT, 1, "all"),
        (signal.SIGTERM, 1, "all"),
        (signal.SIGINT, 2, "all"),
        (signal.SIGTERM, 2, "child"),
    ],
)
def test_a_signal_saves_and_prints_the_command_that_resumes(number, ranks, receiver):
    with running(f"trainer.devices={ranks}", "iterations=100000") as process:
        if receiver == "all":
            os.killpg(process.pid, number)
        else:
            psutil.Process(process.pid).children()[0].send_signal(number)
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 128 + number and "Traceback" not in errors, errors
    done = learned_state(LAST)["/run/iteration"]
    assert f"Stopped after {done} iterations" in output
    command = shlex.split(output.split("Resume:")[1])
    assert command == ["python", "-m", "epi_lightning", "fit", "--ckpt_path", str(LAST.resolve())]


def test_a_killed_run_resumes_to_the_unbroken_result():
    with running() as process:
        wait_until(lambda: learned_state(LAST)["/run/iteration"] > 3)
        process.kill()
    assert learned_state(LAST)["/run/iteration"] < 60
    epi_lightning.fit(ckpt_path=LAST)
    assert not differences(
        learned_state(LAST), learned_state(tiny_fit("oscillator", *SETTINGS)["checkpoint"])
    )


@pytest.mark.parametrize("victim", [0, 1])
def test_local_ranks_listen_on_this_machine_keep_their_folder_and_die_together(victim, monkeypatch):
    outside = [name for _, name in socket.if_nameindex() if not name.startswith("lo")]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", (outside or ["lo"])[0])
    with running("trainer.devices=2", "iterations=100000") as process:
        ranks = [psutil.Process(process.pid), *psutil.Process(process.pid).children()]
        sockets = [each for rank in ranks for each in rank.net_connections("inet")]
        assert len(ranks) == 2 and any(each.status == "LISTEN" for each in sockets)
        assert all(ipaddress.ip_address(each.laddr.ip).is_loopback for each in sockets)
        with pytest.raises(epi_lightning.EpiError, match="another process is writing"):
            epi_lightning.fit(ckpt_path=LAST)
        ranks[victim].kill()
        _, errors = process.communicate(timeout=120)  # ends once both have closed the pipe
    assert process.returncode != 0
    assert f"error: rank {1 - victim} lost another rank" in errors
    assert learned_state(LAST)["/run/iteration"] > 0
