"""Processes: who launched this one, and how the others are started."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from epi_lightning._errors import ConfigError
from epi_lightning.config._run import RunConfig

_ORDERLY_EXITS = (None, 0, 128 + signal.SIGINT, 128 + signal.SIGTERM)
_GRACE = 10.0  # s for this rank to notice a dead one by itself


@dataclass(frozen=True)
class Ranks:
    rank: int
    per_node: int
    nodes: int
    launched: bool  # by torchrun, srun or rank 0; if not, this process starts the others

    @property
    def count(self) -> int:
        return self.per_node * self.nodes


def _requested_devices(trainer: dict[str, Any]) -> int | None:
    devices = trainer.get("devices")
    if devices in ("auto", -1):
        on_cpu = trainer.get("accelerator", "cpu") == "cpu"
        return None if on_cpu else max(1, torch.cuda.device_count())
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


class _AllReduceDDP(DDPStrategy):
    """DDP's process group without its wrapper: `Algorithm.descend` averages the gradients."""

    def __init__(self, seconds: float) -> None:
        super().__init__(timeout=timedelta(seconds=seconds))

    def configure_ddp(self) -> None:
        pass


def trainer_placement(config: RunConfig, ranks: Ranks) -> dict[str, Any]:
    """The Trainer's arguments that say where it runs."""
    devices = config.trainer.get("devices")
    placement = {
        "accelerator": config.trainer.get("accelerator", "cpu"),
        "devices": devices if isinstance(devices, list) else ranks.per_node,
        "num_nodes": ranks.nodes,
        "plugins": [_Environment(ranks)],
        "strategy": "auto",
    }
    if ranks.count > 1:
        if ranks.launched and not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
            raise ConfigError(
                "export MASTER_ADDR and MASTER_PORT, where the ranks meet, before srun"
            )
        placement["strategy"] = _AllReduceDDP(config.rank_timeout)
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
    before = dict(os.environ)
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(LightningEnvironment().main_port))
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
        os.environ.clear()
        os.environ.update(before)
