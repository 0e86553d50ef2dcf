"""Run under torchrun with two processes. Each rank saves what it ends with."""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import ALL_ALGORITHMS, learner

from epi_lightning._distributed import leave_ranks

# Adam's first step is the gradient's sign, which would magnify rounding.
LINEAR = ["episodes=8", "algorithm.optimiser=adam", "algorithm.max_gradient_norm=1e9"]


def one_update(name, episodes):
    """Plain gradient steps on whole batches, with nothing left to chance but the episodes."""
    extra = {"macpo": ["algorithm.curvature_stride=1", "algorithm.solver_iterations=3"]}.get(
        name, []
    )
    extra += ["algorithm.safety_end=0"]
    algorithm, batches = learner(
        "oscillator", f"algorithm.name={name}", "task.gap=-1.2", *LINEAR, *extra
    )
    batch = next(batches)[episodes]
    if name == "epi":  # both ranks have screened the same episodes, which count twice
        algorithm.constraints.reach.zero_()
    algorithm.config.minibatch = batch.numel()
    algorithm.normal = lambda like: torch.full_like(like, 0.3)
    algorithm.shared_permutation = lambda count: list(range(count))
    algorithm.minibatches = lambda steps, *columns: iter([list(columns)] * steps)
    algorithm.residual_part = lambda column: column
    for key, optimiser in algorithm.descent.optimisers.items():
        algorithm.descent.optimisers[key] = torch.optim.SGD(
            optimiser.param_groups[0]["params"], 0.01
        )
    if algorithm.replay:
        rows = torch.arange(batch.numel())
        algorithm.replay._draw = lambda count, generator: rows.repeat(count // len(rows))
    assert "fault" not in algorithm.training_step(batch)
    return algorithm.state_dict()


def train_on_own_episodes(name, rank):
    algorithm, batches = learner(
        "mujoco_ant", f"algorithm.name={name}", "task.max_height=0.8", rank=rank
    )
    for batch in batches:
        assert "fault" not in algorithm.training_step(batch)
    return algorithm.state_dict(), batch["dt"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    rank = int(os.environ["RANK"])
    whole = {name: one_update(name, slice(None)) for name in ALL_ALGORITHMS}
    dist.init_process_group("gloo")
    halves = {name: one_update(name, slice(4 * rank, 4 * rank + 4)) for name in ALL_ALGORITHMS}
    trained = {name: train_on_own_episodes(name, rank) for name in ALL_ALGORITHMS}
    torch.save({"whole": whole, "halves": halves, "trained": trained}, f"rank{rank}.pt")
    leave_ranks()
