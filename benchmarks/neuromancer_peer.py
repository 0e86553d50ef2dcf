"""Neuromancer's differentiable predictive control (DPC) on an example plant, beside our policy.

    pip install neuromancer
    python benchmarks/neuromancer_peer.py [--weight 15] [--back_off 0.02] [--rate 0.01] PLANT [RUN]

One network sees the whole state and the interval. It descends the cost and a penalty on each c
through whole episodes of fixed Runge-Kutta steps. Both are scored as in risk.py, and their rows go
to results/peers.csv.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import torch
from neuromancer.callbacks import Callback
from neuromancer.constraint import Constraint, variable
from neuromancer.loss import PenaltyLoss
from neuromancer.modules.blocks import MLP_bounds
from neuromancer.problem import Problem
from neuromancer.system import Node, System
from neuromancer.trainer import Trainer
from plants import Simulator, columns, fit_seconds, scored
from rows import add_peer
from torch import Tensor

import epi_lightning as epi
from epi_lightning.systems.core._episodes import Controller

EPISODES, EPOCHS, BATCHES, SUBSTEPS = 128, 30, 20, 2
FIRST_WEIGHT, RISING = 1e-2, 0.4  # of the penalty's weight, and of the epochs
SCORED_EPISODES = 100_000


class Draws:
    """Fresh starts and clocks in every epoch."""

    def __init__(self, plant: Simulator, seed: int) -> None:
        self.plant, self.rng = plant, np.random.default_rng(seed)

    def batch(self, name: str, count: int) -> dict:
        clock = self.plant.clock
        dt = torch.from_numpy(self.rng.uniform(clock.low, clock.high, (count, clock.steps, 1)))
        x = self.plant.starts(count, self.rng)[:, None]
        return {"x": x.float(), "dt": dt.float(), "name": name}

    def __iter__(self) -> Iterator[dict]:
        return (self.batch("train", EPISODES) for _ in range(BATCHES))


class Schedule(Callback):
    """With its full penalty from the start, van der Pol's policy never leaves its start."""

    def __init__(self, penalty: Constraint, weight: float, rate: float) -> None:
        self.penalty, self.weight, self.rate = penalty, weight, rate

    def end_epoch(self, trainer: Trainer, output: dict) -> None:
        done = (trainer.current_epoch + 1) / EPOCHS
        trainer.optimizer.param_groups[0]["lr"] = self.rate * np.cos(np.pi / 2 * done) ** 2
        if self.penalty.weight < self.weight:
            self.penalty.weight = self.weight * FIRST_WEIGHT ** max(0, 1 - done / RISING)
            trainer.best_devloss = np.inf  # of another loss


def train(name: str, seed: int, weight: float, back_off: float, rate: float) -> Controller:
    torch.manual_seed(seed)
    plant = Simulator(name)
    clock, low, high = plant.clock, plant.low.float(), plant.high.float()
    sizes = plant.box.shape[1] + 1, sum(plant.plant.action_sizes)
    network = MLP_bounds(*sizes, hsizes=[64, 64], nonlin=torch.nn.GELU, min=-1.0, max=1.0)

    def decide(x: Tensor, dt: Tensor) -> Tensor:
        return network(torch.cat([x, dt / clock.high], -1))

    def hold(x: Tensor, action: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u, cost, met = low.lerp(high, (action + 1) / 2), torch.zeros(len(x)), []
        for _ in range(SUBSTEPS):
            x, cost = plant.step(x, cost, u, dt[:, 0] / SUBSTEPS)
            met.append(columns(plant.plant.c(x)))
        return x, cost[:, None], torch.stack(met).amax(0)

    nodes = [
        Node(decide, ["x", "dt"], ["action"], name="policy"),
        Node(hold, ["x", "action", "dt"], ["x", "cost", "c"], name="plant"),
    ]
    safe = FIRST_WEIGHT * weight * (variable("c") <= -back_off)
    loss = PenaltyLoss([variable("cost").minimize()], [safe])
    problem = Problem([System(nodes, nsteps=clock.steps)], loss)
    problem.network = network  # so that the trainer keeps and restores its best weights
    draws, optimiser = Draws(plant, seed), torch.optim.AdamW(network.parameters(), rate)
    held_out = [draws.batch("dev", 8 * EPISODES)]
    settings = {"epochs": EPOCHS, "patience": EPOCHS, "epoch_verbose": 10, "clip": 1.0}
    Trainer(
        problem, draws, held_out, None, optimiser, callback=Schedule(safe, weight, rate), **settings
    ).train()
    return torch.no_grad()(lambda seen, dt: decide(seen[:, 0], dt[:, None])[:, None])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plant")
    parser.add_argument("run", nargs="?", help="trained on plants/PLANT")
    parser.add_argument("--seed", type=int, default=201)
    parser.add_argument("--weight", type=float, default=15.0, help="of the penalty")
    parser.add_argument("--back_off", type=float, default=0.02, help="in the unit of c")
    parser.add_argument("--rate", type=float, default=0.01, help="the first learning rate")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    peer = train(asked.plant, asked.seed, asked.weight, asked.back_off, asked.rate)
    controllers = {"Neuromancer": (peer, time.process_time())}
    if asked.run:
        controllers["EPI"] = epi.load_policy(asked.run), fit_seconds(asked.run)
    for label, (policy, seconds) in controllers.items():
        figures = scored(Simulator(asked.plant), policy, SCORED_EPISODES)
        add_peer(asked.plant, label, **figures, cpu_seconds=seconds)
