"""Trains the problems of MPC tutorials with default settings, beside their known optima.

    python benchmarks/textbook.py [--seeds 201,202,203] [PROBLEM ...]

Rows go to results/textbook.csv, and a second call carries on.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from plants import resumable
from risk import outcome
from rows import RESULTS
from scipy.linalg import solve_continuous_are
from scipy.optimize import linprog

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.8, 0, 0], [0, 65.0, 0, 0]])
B, Q = np.array([[0], [0], [2.0], [6.7]]), np.diag([10.0, 10, 1, 1])
HOURS = np.arange(24)
PRICES = 0.2 + 0.1 * np.sin(HOURS * np.pi / 6) + 0.04 * np.random.default_rng(0).normal(size=24)
NORTHING = 5.4e6


class Pole(epi.ODESystem):
    """A linearised cart-pole, with box limits."""

    action_sizes, control_bounds = (1,), (-12, 10)
    start_bounds = [(-0.5, 0.5), (-0.1, 0.1), 0, 0]

    def f(self, x, u):
        return x @ x.new_tensor(A).T + u @ x.new_tensor(B).T

    def l(self, x, u):
        return (x @ x.new_tensor(Q) * x).sum(1) + u[:, 0] ** 2

    def c(self, x):
        return x.abs() - x.new_tensor([3, 2, 2.1, 2.5])


class Cart(epi.ODESystem):
    """It must stop at a goal in least time."""

    action_sizes, start_bounds = (1,), [(2, 3), 0]

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return 1

    def c(self, x):
        return x[:, 1].abs() - 2

    def succeeded(self, x):
        return x.norm(dim=1) < 0.2


class Battery(epi.DiscreteSystem):
    """It trades at hourly prices."""

    action_sizes, control_bounds, start_bounds = (1,), (-3, 3), [(2, 8)]

    def step(self, x, u):
        return x + u

    def l(self, t, x, u):
        return torch.tensor(PRICES)[t.long()] * u[:, 0]

    def c(self, x):
        return {"empty": -x[:, 0], "full": x[:, 0] - 10}


class Room(epi.ODESystem):
    """It may start too cold. Half an hour at full power is enough to mend that."""

    action_sizes, control_bounds, start_bounds = (1,), (0, 3000), [(19, 23)]

    def f(self, x, u):
        return (u - 100 * (x - 5)) / 2e6

    def l(self, x, u):
        return u[:, 0] / 3.6e6

    def c(self, x):
        return {"cold": 20 - x[:, 0]}


class Car(epi.ODESystem):
    """It stops before a line."""

    action_sizes, start_bounds, line = (1,), [(-3, -2), 0], 0.0

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return (x[:, 0] - self.line) ** 2 + 0.1 * u[:, 0] ** 2

    def c(self, x):
        return {"line": x[:, 0] - self.line - 0.05}


class FarCar(Car):
    start_bounds, line = [(NORTHING - 3, NORTHING - 2), 0], NORTHING


# Each clock's interval and length.
CLOCKS = {
    "Pole": (0.05, 3),
    "Cart": (0.2, 6),
    "Battery": (1, 24),
    "Room": (1800, 86400),
    "Car": (0.2, 6),
    "FarCar": (0.2, 6),
}
EPISODES = 200


def config(name: str) -> dict:
    clock = dict(zip(("dt", "duration"), CLOCKS[name], strict=True))
    return {"task": {"name": f"{Path(__file__).resolve()}:{name}", "clock": clock}}


def _best_trade(charge: float) -> float:
    sums, room = np.tri(len(HOURS)), np.repeat([10 - charge, charge], len(HOURS))
    return linprog(PRICES, np.r_[sums, -sums], room, bounds=(-3, 3)).fun


def result(name: str, run: str) -> float:
    """The cost over the optimum from the same starts, or the room's mean hours too cold."""
    states = epi.rollout(run, episodes=EPISODES)["state"]
    starts, cost = states[:, 0], epi.evaluate(run, episodes=EPISODES)["cost"]
    if name == "Room":
        return float((states[starts[:, 0] < 20, :, 0] < 20).sum(1).mean() / 2)
    if name == "Pole":
        return cost / (starts @ solve_continuous_are(A, B, Q, np.eye(1)) * starts).sum(1).mean()
    if name == "Cart":
        return cost / np.mean(2 * np.sqrt(starts[:, 0]))
    return cost / np.mean(list(map(_best_trade, starts[:, 0]))) if name == "Battery" else cost


def measure(name: str, seed: int, settings: list[str]) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        words, began = [f"seed={seed}", f"run_dir={folder}/run", *settings], time.process_time()
        words += ["physics_threads=1", "trainer.enable_progress_bar=false"]
        run = epi.fit(config(name), words)
        return outcome(run, time.process_time() - began) | {
            "result": float(result(name, run["run_dir"])),
            "success_rate": run["metrics"].get("success_rate", ""),
        }


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "textbook.csv", list(CLOCKS), measure)
