"""A compiled policy gradient in JAX, beside our whole `fit` command on the same plants.

    pip install jax
    python benchmarks/jax_peer.py [--seed 113] [--iterations 1000] [PLANT ...]

The peer is `jax_training.py`. It runs in a process of its own, which imports nothing of ours, and
is handed the plant's equations ready traced. Both policies are scored as in `plants.py`.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import torch
from plants import EPISODES, OPTIMA, Simulator, measure, score
from torch import Tensor

from epi_lightning.systems.core._episodes import Controller
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def listing(function: ca.Function) -> list[list]:
    """Each instruction's name, the places that it writes and reads, and its constant."""
    return [
        [
            OPERATIONS[kind := function.instruction_id(at)],
            function.instruction_output(at),
            function.instruction_input(at),
            function.instruction_constant(at) if kind == ca.OP_CONST else None,
        ]
        for at in range(function.n_instructions())
    ]


def problem(name: str) -> dict[str, Any]:
    """The state ends with the time, if the plant depends on it."""
    system, simulator = build_system(load_config(f"plants/{name}").task), Simulator(name)
    graph, clock, timed = system.graph, simulator.clock, int(simulator.timed)
    x, u = graph.f.sx_in()
    terms = ca.vertcat(graph.f(x, u), ca.SX.ones(timed), graph.l(x, u), graph.c(x, u))
    return {
        "instructions": listing(ca.Function("terms", [x, u], [ca.densify(terms)])),
        "start": np.pad(simulator.box, ((0, 0), (0, timed))).tolist(),
        "visited": system.visited.tolist(),
        "controls": [system.control_low, system.control_high],
        "views": system.layout.views.tolist(),
        "clock": [clock.steps, clock.low, clock.high],
    }


def policy_of(stored: Any) -> Controller:
    reach, centre, spread, *layers = (torch.from_numpy(stored[name]) for name in stored.files)

    def act(seen: Tensor, dt: Tensor) -> Tensor:
        signal = torch.cat([seen, dt[:, None, None].expand(-1, seen.shape[1], 1)], -1)
        signal = (signal - centre) / spread
        for weight, bias in zip(layers[::2], layers[1::2], strict=True):
            signal = (torch.einsum("nai,aio->nao", signal, weight) + bias).tanh()
        return (reach * signal).clamp(-1, 1)

    return act


def measure_peer(name: str, seed: int, iterations: int) -> tuple[float, float, int]:
    """CPU seconds of its whole process, the cost over the optimum, and the violating episodes."""
    given = json.dumps(problem(name) | {"seed": seed, "iterations": iterations})
    with tempfile.TemporaryDirectory() as folder:
        weights = Path(folder, "policy.npz")
        used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, Path(__file__).with_name("jax_training.py"), weights],
            input=given.encode(),
            check=True,
            env={"OMP_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu", **os.environ},
        )
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used
        with np.load(weights) as stored:
            return cpu, *score(name, policy_of(stored))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(OPTIMA)[:8])
    parser.add_argument("--seed", type=int, default=113)
    parser.add_argument("--iterations", type=int, default=1000, help="the peer's, of 64 episodes")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # XLA's idle threads would be charged to the peer
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(f"CPU seconds, cost over the optimum, and violating episodes of {EPISODES}:")
    ratios = []
    for name in asked.plants:
        peer, row = measure_peer(name, asked.seed, asked.iterations), measure(name, asked.seed)
        ours = row["cpu_seconds"], row["cost_over_optimum"], row["violating"]
        ratios.append(ours[0] / peer[0])
        line = "{:12} JAX {:5.1f} {:6.3f} {:4}   ours {:5.1f} {:6.3f} {:4}"
        print(line.format(name, *peer, *ours), flush=True)
    print(f"Our CPU time over the peer's, geometric mean: {np.exp(np.log(ratios).mean()):.2f}")
