"""Processes: who launched this one, and how the others are started."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from epi_lightning._distributed import gather
from epi_lightning._errors import ConfigError
from epi_lightning.config.schema._run import RunConfig

_ORDERLY_EXITS = (None, 0, 128 + signal.SIGINT, 128 + signal.SIGTERM)
_GRACE = 10.0  # s for this rank to notice a dead one by itself
_STORE_FILE = "EPI_LIGHTNING_STORE"  # where the ranks that rank 0 has started meet


@dataclass(frozen=True)
class Ranks:
    rank: int
    per_node: int
    nodes: int
    launched: bool  # by torchrun, srun or rank 0; if not, this process starts the others

    @property
    def count(self) -> int:
        return self.per_node * self.nodes


def _accelerator(trainer: dict[str, Any]) -> str:
    """Never Apple's MPS, which Lightning would choose: it has no float64."""
    wanted = trainer.get("accelerator", "cpu")
    if wanted == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return "cuda" if wanted == "gpu" else wanted


def _requested_devices(trainer: dict[str, Any]) -> int | None:
    devices = trainer.get("devices")
    if devices in ("auto", -1):
        return None if _accelerator(trainer) == "cpu" else max(1, torch.cuda.device_count())
    return len(devices) if isinstance(devices, list) else devices


def find_ranks(config: RunConfig) -> Ranks:
    env, devices, nodes = (
        os.environ,
        _requested_devices(config.trainer),
        config.trainer.get("num_nodes"),
    )
    if "RANK" in env and "LOCAL_WORLD_SIZE" in env:
        local = int(env["LOCAL_WORLD_SIZE"])
        found = Ranks(int(env["RANK"]), local, int(env["WORLD_SIZE"]) // local, True)
    elif int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        hosts = int(env["SLURM_STEP_NUM_NODES"])
        found = Ranks(
            int(env["SLURM_PROCID"]), int(env["SLURM_STEP_NUM_TASKS"]) // hosts, hosts, True
        )
    elif (nodes or 1) > 1:
        raise ConfigError("trainer.num_nodes above 1 needs a launcher: start with torchrun or srun")
    else:
        return Ranks(0, devices or 1, 1, False)
    if devices not in (None, found.per_node) or nodes not in (None, found.nodes):
        raise ConfigError(
            f"the launcher started {found.per_node} ranks on each of {found.nodes} nodes, "
            "which trainer.devices or trainer.num_nodes contradicts"
        )
    return found


class _Environment(LightningEnvironment):
    """Tells Lightning what `find_ranks` found, so that it launches and guesses nothing."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self._ranks = ranks

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._ranks.rank % self._ranks.per_node

    def node_rank(self) -> int:
        return self._ranks.rank // self._ranks.per_node


def _loopback() -> str:
    return next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), "lo")


class _AllReduceDDP(DDPStrategy):
    """DDP's process group without its wrapper: `Descent` averages the gradients.

    The group has no authentication, so ranks that share a machine listen on it alone.
    """

    def __init__(self, ranks: Ranks, seconds: float) -> None:
        super().__init__(timeout=timedelta(seconds=seconds))
        self._ranks, self._patience = ranks, timedelta(seconds=seconds)

    def _local_store(self) -> dist.Store | None:
        """None where torchrun hosts the store."""
        rank, count, env = self._ranks.rank, self._ranks.count, os.environ
        if _STORE_FILE in env:
            store = dist.FileStore(env[_STORE_FILE], count)
            store.set_timeout(self._patience)
            return store
        if env.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            return None
        address = "127.0.0.1", int(env["MASTER_PORT"])
        # Left to itself, a TCPStore listens on every interface.
        listener = None if rank else socket.create_server(address).detach()
        return dist.TCPStore(*address, count, not rank, self._patience, master_listen_fd=listener)

    def setup_distributed(self) -> None:
        if self._ranks.nodes == 1 and not dist.is_initialized():
            os.environ.update(GLOO_SOCKET_IFNAME=_loopback(), NCCL_SOCKET_IFNAME=_loopback())
            dist.init_process_group(
                self._get_process_group_backend(),
                timeout=self._patience,
                world_size=self._ranks.count,
                rank=self._ranks.rank,
                store=self._local_store(),
            )
        super().setup_distributed()

    def configure_ddp(self) -> None:
        pass

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        return gather(obj)[src]  # Lightning's own unpickles whatever arrives


def trainer_placement(config: RunConfig, ranks: Ranks) -> dict[str, Any]:
    """The Trainer's arguments that say where it runs."""
    devices = config.trainer.get("devices")
    placement: dict[str, Any] = {
        "accelerator": _accelerator(config.trainer),
        "devices": devices if isinstance(devices, list) else ranks.per_node,
        "num_nodes": ranks.nodes,
        "plugins": [_Environment(ranks)],
        "strategy": "auto",
    }
    if ranks.count > 1:
        agreed = _STORE_FILE in os.environ or {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys()
        if ranks.launched and not agreed:
            raise ConfigError(
                "export MASTER_ADDR and MASTER_PORT, where the ranks meet, before srun"
            )
        placement["strategy"] = _AllReduceDDP(ranks, config.rank_timeout)
    return placement


def _watch(children: list[subprocess.Popen[bytes]], finished: threading.Event) -> None:
    """A rank that dies before the others have met would leave them waiting."""
    while not finished.wait(0.5):
        for rank, child in enumerate(children, 1):
            if child.poll() not in _ORDERLY_EXITS and not finished.wait(_GRACE):
                print(f"error: rank {rank} died with code {child.returncode}", file=sys.stderr)
                for other in children:
                    other.kill()
                os._exit(1)


@contextmanager
def other_ranks(ranks: Ranks, arguments: list[str]) -> Iterator[None]:
    """Run `fit` with `arguments` in the other local ranks, unless a launcher has."""
    if ranks.launched or ranks.count == 1:
        yield
        return
    meeting_place = tempfile.TemporaryDirectory()  # which only this user may enter
    os.environ[_STORE_FILE] = f"{meeting_place.name}/store"
    sizes = dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks.count))
    search_path = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    children = [
        subprocess.Popen(
            [sys.executable, "-m", "epi_lightning", "fit", *arguments],
            env={**os.environ, **sizes, **search_path, "RANK": str(rank), "LOCAL_RANK": str(rank)},
        )
        for rank in range(1, ranks.count)
    ]
    finished = threading.Event()
    threading.Thread(target=_watch, args=(children, finished), daemon=True).start()
    try:
        yield
        for child in children:
            child.wait()
    finally:
        finished.set()
        for child in children:
            child.kill()
            child.wait()
        del os.environ[_STORE_FILE]
        meeting_place.cleanup()
