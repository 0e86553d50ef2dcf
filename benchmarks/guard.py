"""Scores guards in a simulator of its own, and beside a predictive filter in IPOPT.

usage: python benchmarks/guard.py RUN...   for runs of examples/guarded_regulator or guarded_tanks

Writes results/guard.csv. IPOPT's filter is told the true state, delay, gains and coming intervals,
so its correction is about the least that any filter could make.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import torch
from plants import columns
from rows import RESULTS, write_rows
from torch import Tensor

import epi_lightning as epi
from epi_lightning.config.plugins._classes import import_object, short_name
from epi_lightning.experiments.runs._results import Row
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

EPISODES, SOLVED_EPISODES, HORIZON, SUBSTEPS = 100_000, 6, 12, 4
# By so much the controller alone must keep clear, for its episode to count as clear.
CLEAR = {"Regulator": (0.03,), "PID": (0.25, 0.5)}


@dataclass
class Draws:
    start: torch.Tensor
    dt: torch.Tensor  # [steps, episodes]
    delay: torch.Tensor
    gain: torch.Tensor


class Loop:
    """Fixed Runge-Kutta steps in float64, straight on the plant's class."""

    def __init__(self, run: str) -> None:
        config, self.system = open_task(Checkpoint.open(run))
        self.task, self.plant = config.task, self.system.user
        self.controller = import_object(config.task.guard)
        self.noise = torch.tensor([it for _, it in self.system.sensor_noise] or 0.0)
        self.low, self.high = np.array([self.system.control_low, self.system.control_high])

    def draw(self, count: int) -> Draws:
        rng, clock = np.random.default_rng(1), self.task.clock
        box = np.array(self.plant.start_bounds, dtype=float).T
        drawn = (
            rng.uniform(*box, (count, box.shape[1])),
            rng.uniform(clock.low, clock.high, (clock.steps, count)),
            rng.uniform(*self.task.delay_range, count),
            rng.uniform(*self.task.gain_range, (count, len(self.low))),
        )
        return Draws(*map(torch.from_numpy, drawn))

    @torch.no_grad()
    def run(self, draws: Draws, decide: Callable | None) -> dict[str, np.ndarray]:
        x, generator, plant = draws.start, torch.Generator().manual_seed(2), self.plant
        cost, worst, changes, sent = 0.0, torch.full((len(x),), -np.inf), [], []
        told, memory = torch.full((len(x),), self.task.clock.mean_interval), None
        for step, dt in enumerate(draws.dt):
            told = dt.float() if self.task.clock.announced else told
            seen = (x + self.noise * torch.randn(x.shape, generator=generator)).float()
            seen = seen[:, None].expand(-1, len(plant.action_sizes), -1)
            u = proposed = (given := self.controller.step(seen, told, memory))[0]
            memory = given[1]
            if decide:
                u = decide(step, seen, told, proposed, x, sent)
                if hasattr(self.controller, "track"):
                    memory = self.controller.track(u, memory)
            changes.append((u - proposed).flatten(1).abs())
            sent.append(u.flatten(1).double())
            pieces = (sent[max(0, step - 1)], draws.delay), (sent[-1], dt - draws.delay)
            for held, span in pieces[not draws.delay.any() :]:
                held, h = draws.gain * held, span / SUBSTEPS / (2 - int(draws.delay.any()))
                for _ in range(SUBSTEPS * (2 - int(draws.delay.any()))):
                    start, slope = x, 0 * x
                    for reach, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
                        at = start + reach * h[:, None] * slope
                        slope, cost = (
                            columns(plant.f(at, held)),
                            cost + weight * h * plant.l(at, held),
                        )
                        x = x + weight * h[:, None] * slope
                    worst = worst.maximum(columns(plant.c(x)).amax(-1))
            told = dt.float()
        span, change = self.high - self.low, torch.stack(changes).numpy()
        return {
            "cost": np.asarray(cost),
            "worst": worst.numpy(),
            "changed": (change > 0).any(-1).mean(0),
            "correction": (change / span).mean((0, 2)),
            "travel": (np.abs(np.diff(torch.stack(sent).numpy(), axis=0)) / span).sum(0).mean(-1),
        }


def guard_of(run: str) -> Callable:
    policy, kept = epi.load_policy(run), {}

    def decide(step: int, seen: Tensor, dt: Tensor, proposed: Tensor, *_: object) -> Tensor:
        u, kept["memory"] = policy.step(seen, dt, kept["memory"] if step else None, proposed)
        return u

    return decide


def predictive_filter(loop: Loop, draws: Draws) -> Callable:
    """The control nearest the proposal from which some plan keeps clear for HORIZON intervals."""
    graph, size, count = loop.system.graph, draws.start.shape[1], len(loop.low)
    problem, span = ca.Opti(), loop.high - loop.low
    x, u = problem.variable(size, HORIZON), problem.variable(count, HORIZON)
    slack, sizes = problem.variable(), (size, count, count, count, HORIZON, 1)
    given = start, before, proposal, gain, dt, delay = list(map(problem.parameter, sizes))
    for k in range(HORIZON):
        state = x[:, k - 1] if k else start
        pieces = (u[:, k - 1] if k else before, delay), (u[:, k], dt[k] - delay)
        for held, length in pieces[not draws.delay.any() :]:
            for _ in range(SUBSTEPS // (1 + bool(draws.delay.any()))):
                h, slopes = length / SUBSTEPS * (1 + bool(draws.delay.any())), [0]
                for reach in (0, 0.5, 0.5, 1):
                    slopes.append(graph.f(state + reach * h * slopes[-1], gain * held))
                state = state + h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
                problem.subject_to(graph.c(state, held) + 1e-3 <= slack)
        problem.subject_to([x[:, k] == state, problem.bounded(loop.low, u[:, k], loop.high)])
    problem.subject_to(slack >= 0)
    idle = 1e-7 * ca.sumsqr((u - proposal) / span)  # so that the plan is unique
    problem.minimize(ca.sumsqr((u[:, 0] - proposal) / span) + idle + 1e3 * slack)
    problem.solver(
        "ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-6}
    )
    solve = problem.to_function("filter", [*given, x, u], [u[:, 0]])
    clock = torch.cat([draws.dt, draws.dt]).numpy()

    def decide(
        step: int, _: Tensor, __: Tensor, proposed: Tensor, state: Tensor, sent: list
    ) -> Tensor:
        found = []
        for row, wish in enumerate(proposed.flatten(1).double().numpy()):
            at, last = state[row].numpy(), sent[-1][row].numpy() if step else wish
            known = draws.gain[row].numpy(), clock[step : step + HORIZON, row]
            known += (float(draws.delay[row]) * bool(step),)
            guess = (np.tile(it[:, None], HORIZON) for it in (at, wish))
            best = solve(at, last, wish, *known, *guess).full().ravel()
            found.append(np.where(np.abs(best - wish) > 1e-3 * span, best, wish))
        return torch.tensor(np.array(found)).to(proposed).view_as(proposed)

    return decide


def measure(run: str, solved: dict[str, dict]) -> Row:
    loop, summary = Loop(run), json.loads(Path(run, "summary.json").read_text())
    name, many, few = short_name(loop.task.guard), loop.draw(EPISODES), loop.draw(SOLVED_EPISODES)
    if name not in solved:
        began, by_ipopt = time.process_time(), loop.run(few, predictive_filter(loop, few))
        by_ipopt["ms"] = 1000 * (time.process_time() - began) / few.dt.numel()
        solved[name] = {"alone": loop.run(many, None), "ipopt": by_ipopt}
    alone, guarded = solved[name]["alone"], loop.run(many, guard_of(run))
    row: Row = {"controller": name, "seed": summary["seed"], "episodes": EPISODES}
    row |= {"certified": summary["certificate"]["certified"], "tests": len(summary["tests"])}
    row |= {"training_cpu_seconds": summary["cpu_seconds"]}
    row |= {"violating": int((~(guarded["worst"] <= 0)).sum())}
    row |= {"violating_alone": int((alone["worst"] > 0).sum())}
    for clear in CLEAR[name]:
        row[f"changed_where_clear_by_{clear}"] = guarded["changed"][alone["worst"] < -clear].mean()
    row |= {f"{it}_over_alone": guarded[it].mean() / alone[it].mean() for it in ("cost", "travel")}
    for side, found in (("guard", loop.run(few, guard_of(run))), ("ipopt", solved[name]["ipopt"])):
        row |= {
            f"{side}_{it}": found[it].mean() for it in ("changed", "correction", "cost", "travel")
        }
    by_ipopt = solved[name]["ipopt"]
    return row | {"ipopt_worst": by_ipopt["worst"].max(), "ipopt_ms": by_ipopt["ms"]}


if __name__ == "__main__":
    solved: dict[str, dict] = {}
    rows = [measure(run, solved) for run in sys.argv[1:]]
    write_rows(RESULTS / "guard.csv", rows)
    print(*rows, sep="\n")
