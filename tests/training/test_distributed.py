import socket
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import psutil
import pytest
import torch
from support import ALL_ALGORITHMS, TINY, differences, learned_state, tiny_fit

import epi_lightning
from epi_lightning.tasks._settings import load_config
from epi_lightning.training._ranks import Ranks, _AllReduceDDP, find_ranks

TWO = ["algorithm.replay_iterations=2", "iterations=6", "trainer.devices=2"]


def torchrun(*layout):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        *layout,
    ]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, worker = tmp_path_factory.mktemp("ranks"), Path(__file__).with_name("rank_worker.py")
    subprocess.run([*torchrun("--nproc-per-node=2"), worker], cwd=folder, check=True, timeout=400)
    return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("name", ALL_ALGORITHMS)
@pytest.mark.slow
def test_ranks_see_different_episodes_and_stay_identical(ranks, name):
    (first, first_clock), (second, second_clock) = (rank["trained"][name] for rank in ranks)
    assert not torch.equal(first_clock, second_clock)
    assert not differences(first, second)


@pytest.mark.parametrize("name", ALL_ALGORITHMS)
@pytest.mark.slow
def test_an_update_on_two_halves_equals_one_on_the_whole(ranks, name):
    torch.testing.assert_close(
        ranks[1]["halves"][name], ranks[1]["whole"][name], atol=2e-5, rtol=1e-3
    )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("unbroken")):
        return tiny_fit("mpe_formation", *TWO, f"run_dir={folder / 'run'}")


@pytest.mark.slow
def test_only_one_of_two_ranks_writes(unbroken):
    """That they resume bit for bit is in test_risk.py."""
    folder = Path(unbroken["run_dir"])
    assert list(folder.parent.iterdir()) == [folder] and len(list(folder.glob("events.*"))) == 1
    assert unbroken["frames"] == 2 * 6 * 48


@pytest.mark.slow
def test_two_nodes_under_torchrun_give_the_same_run(unbroken):
    launch, words = (
        torchrun("--nnodes=2"),
        ["-m", "epi_lightning", "fit", "--config", "mpe_formation", *TINY, *TWO[:2], "run_dir=run"],
    )
    nodes = [subprocess.Popen([*launch, f"--node-rank={node}", *words]) for node in (0, 1)]
    assert [node.wait(timeout=240) for node in nodes] == [0, 0]
    assert not differences(
        learned_state(unbroken["checkpoint"]), learned_state("run/checkpoints/last.ckpt")
    )


@pytest.mark.slow
def test_a_run_resumes_on_another_number_of_ranks():
    checkpoint = tiny_fit("oscillator", "algorithm.name=sac_lag", "iterations=2")["checkpoint"]
    for iterations, devices, frames in ((3, 2, 4 * 48), (4, 1, 5 * 48)):
        summary = epi_lightning.fit(
            overrides={"iterations": iterations, "trainer.devices": devices}, ckpt_path=checkpoint
        )
        replay = torch.load(checkpoint, weights_only=True)["replay"]
        assert (summary["frames"], len(replay), sum(map(len, replay))) == (frames, devices, frames)


def test_srun_on_one_node_meets_on_loopback(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    monkeypatch.setenv("MASTER_PORT", str(port))
    store = _AllReduceDDP(Ranks(0, 1, 1, True), 10)._local_store()
    store.set("a", "b")
    own = psutil.Process().net_connections("inet")
    assert [it.laddr.ip for it in own if it.status == "LISTEN" and it.laddr.port == port] == [
        "127.0.0.1"
    ]


def test_srun_is_recognised_and_a_contradiction_is_refused(monkeypatch):
    for name, value in {
        "SLURM_STEP_NUM_TASKS": "8",
        "SLURM_STEP_NUM_NODES": "2",
        "SLURM_PROCID": "5",
    }.items():
        monkeypatch.setenv(name, value)
    assert find_ranks(load_config("oscillator")) == Ranks(
        rank=5, per_node=4, nodes=2, launched=True
    )
    with pytest.raises(epi_lightning.EpiError, match="4 ranks on each of 2 nodes"):
        find_ranks(load_config("oscillator", ["trainer.devices=3"]))
