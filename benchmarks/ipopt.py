"""One decision of the exported C, beside one warm-started IPOPT solve of the same plant.

usage: python benchmarks/ipopt.py RUN...   for runs of van_der_pol, reactor, quadrotor; needs cc

Writes results/speed/ipopt.csv. Both control the package's own simulator, from the same starts.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import torch
from rows import RESULTS, write_rows
from torch import Tensor

import epi_lightning
from epi_lightning._problem import Scenarios
from epi_lightning.experiments.runs._results import Row
from epi_lightning.exporting._monitor import at_decisions
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.trials._trials import Subject

HORIZON, SUBSTEPS, EPISODES = 20, 4, 3

TIMER = """
#include <stdio.h>
#include <time.h>
#include "policy.h"
int main(void) {
    static float rows[4096][POLICY_OBSERVATIONS + 1];
    float out[64];
    const size_t count = fread(rows, sizeof rows[0], 4096, stdin), calls = 100000;
    for (int watched = 0; watched < 2; ++watched) {
        const clock_t began = clock();
        for (size_t i = 0; i < calls; ++i) {
            const float *row = rows[i % count];
            policy_control(row, row[POLICY_OBSERVATIONS], out);
            if (watched) policy_monitor(row, row[POLICY_OBSERVATIONS], out);
        }
        printf("%g\\n", 1e6 * (double)(clock() - began) / CLOCKS_PER_SEC / (double)calls);
    }
    return 0;
}
"""


class Planner:
    """Multiple shooting over HORIZON mean intervals, warm-started from the last solution."""

    def __init__(self, subject: Subject, unit: np.ndarray) -> None:
        task, self.unit = subject.task, unit
        self.shape = 1, task.agents, task.action_dim
        graph = subject.system.graph
        low, high = np.array(task.control_low), np.array(task.control_high)
        x, action = ca.SX.sym("x", len(unit)), ca.SX.sym("action", len(low))
        u, h = low + (action + 1) / 2 * (high - low), task.mean_dt / SUBSTEPS

        def rate(y: Any) -> Any:
            return ca.vertcat(graph.f(y[:-1], u), graph.l(y[:-1], u) / task.mean_dt)

        y = ca.vertcat(x * unit, 0)
        for _ in range(SUBSTEPS):
            k1 = rate(y)
            k2 = rate(y + h / 2 * k1)
            k3 = rate(y + h / 2 * k2)
            y += h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3))
        c = graph.c(y[:-1], u)
        self.advance = ca.Function("step", [x, action], [y[:-1] / unit, y[-1], c])

        plan = ca.SX.sym("plan", len(unit) + len(low), HORIZON)
        states, actions = plan[: len(unit), :], plan[len(unit) :, :]
        after, costs, limits = self.advance.map(HORIZON)(ca.horzcat(x, states[:, :-1]), actions)
        problem = {"x": ca.vec(plan), "p": x, "f": ca.sum2(costs) / HORIZON}
        problem["g"] = ca.vec(ca.vertcat(after - states, limits))
        options = {"print_level": 0, "sb": "yes", "tol": 1e-4, "mu_init": 1e-4}
        options |= {"warm_start_init_point": "yes", "max_iter": 300}
        options |= {f"warm_start_{it}_push": 1e-6 for it in ("bound", "mult_bound", "slack_bound")}
        quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
        self.solve = ca.nlpsol("planner", "ipopt", problem, quiet)
        reach = np.tile(np.r_[np.full(len(unit), np.inf), np.ones(len(low))], HORIZON)
        least = np.tile(np.r_[np.zeros(len(unit)), np.full(c.numel(), -np.inf)], HORIZON)
        self.bounds = {"lbx": -reach, "ubx": reach, "lbg": least, "ubg": 0}
        self.guess: dict[str, np.ndarray] = {}
        self.solves: list[tuple[float, int, bool]] = []  # all but each episode's first, cold one

    def __call__(self, observation: Tensor, dt: Tensor) -> Tensor:
        x = observation[0, 0].double().numpy() / self.unit
        guess = self.guess or {"x0": np.tile(np.r_[x, np.zeros(np.prod(self.shape))], HORIZON)}
        began = time.process_time()
        found = self.solve(p=x, **self.bounds, **guess)
        spent, stats = time.process_time() - began, self.solve.stats()
        if self.guess:
            self.solves.append((spent, stats["iter_count"], stats["success"]))
        stages = {key: found[key].full().reshape(HORIZON, -1) for key in ("x", "lam_x", "lam_g")}
        self.guess = {f"{key}0": np.r_[it[1:], it[-1:]].ravel() for key, it in stages.items()}
        return torch.from_numpy(stages["x"][0, len(x) :]).view(self.shape)


def require_same_plant(subject: Subject, planner: Planner, physics: np.ndarray) -> None:
    action, rng = np.full(planner.shape, -0.3), np.random.default_rng(0)
    true = subject.system.advance(physics, action, np.array([subject.task.mean_dt]), rng)
    ours = planner.advance(physics[0] / planner.unit, action.ravel())
    wanted = true.physics / planner.unit, true.cost_rate, true.constraint_at_end
    for one, other in zip(ours, wanted, strict=True):
        np.testing.assert_allclose(one.full().ravel(), other.ravel(), rtol=1e-3, atol=1e-4)


def time_c(run: str, observation: Tensor, dt: Tensor) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        epi_lightning.export(run, f"{folder}/policy.c", monitor=True, allow_unsafe=True)
        Path(folder, "timer.c").write_text(TIMER)
        subprocess.run(
            ["cc", "-std=c99", "-O2", "timer.c", "policy.c", "-lm"], cwd=folder, check=True
        )
        rows = torch.cat([observation, dt[:, None]], 1).contiguous().numpy().tobytes()
        return list(map(float, subprocess.check_output([f"{folder}/a.out"], input=rows).split()))


def compare(run: str) -> Row:
    subject, rng = Subject(Checkpoint.open(run), ()), np.random.default_rng(0)
    system, drawn = subject.system, draw_scenarios(subject.system, EPISODES, rng)
    # The planner's own fixed clock, on which its warm start is best.
    starts = Scenarios(drawn.physics, np.full_like(drawn.intervals, subject.task.mean_dt))
    record = record_episodes(system, subject.policy, EPISODES, rng, starts)
    planner, planned = Planner(subject, np.abs(record.physics).max((0, 1))), []
    require_same_plant(subject, planner, starts.physics[:1])
    for episode in range(EPISODES):
        planner.guess = {}
        planned.append(record_episodes(system, planner, 1, rng, starts[episode : episode + 1]))
    seconds, iterations, solved = np.array(planner.solves).T
    alone, watched = time_c(run, *at_decisions(system, record)[1:])
    return {
        "plant": system.config.name.rpartition(":")[2],
        "c_microseconds": alone,
        "with_monitor_microseconds": watched,
        "ipopt_median_microseconds": 1e6 * np.median(seconds),
        "ipopt_longest_microseconds": 1e6 * seconds.max(),
        "ipopt_median_iterations": np.median(iterations),
        "solves": len(solved),
        "failed_solves": int((solved == 0).sum()),
        "policy_cost": record.cost.mean(),
        "ipopt_cost": np.mean([it.cost for it in planned]),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = list(map(compare, sys.argv[1:] or sys.exit(__doc__)))
    write_rows(RESULTS / "speed" / "ipopt.csv", rows)
