"""The particles' best known costs: open-loop optima by IPOPT, from the unmoved starts.

    python benchmarks/best_known.py [--guesses 60] [TASK ...]

Writes results/best_known.csv. The constraints hold at the ends of 100 intervals of 0.05 s. The safe
problem is not convex, so its cost is the least of several local optima.
"""

import argparse
import itertools
import time

import casadi as ca
import numpy as np
from rows import RESULTS, stored_rows, write_rows

from epi_lightning.experiments.runs._results import Row
from epi_lightning.tasks._settings import load_config

ROWS = RESULTS / "best_known.csv"
TASKS = ["mpe_target", "mpe_formation", "mpe_line", "mpe_corridor"]
INTERVALS, DT = 100, 0.05
ROUNDING = 1e-3  # m: the solver needs a distance that is smooth at the goal. The rows' is exact.
DETOUR = 0.25  # m, the deviation of a guess from the straight line


class Problem:
    """The variables are every position, velocity and action, with a row for each time."""

    def __init__(self, name: str) -> None:
        task = load_config(name).task
        self.starts, self.goals = np.ravel(task.starts), np.ravel(task.goals)
        size = len(self.starts)
        p, v, u = (ca.SX.sym(symbol, INTERVALS + 1, size) for symbol in "pvu")
        variables = ca.veccat(p, v, u)

        cruise, relaxed = u[:-1, :] * task.gain / task.damping, -np.expm1(-task.damping * DT)
        surplus = (v[:-1, :] - cruise) * relaxed
        motion = ca.veccat(
            p[0, :].T - self.starts,
            v[0, :],
            u[-1, :],
            p[1:, :] - p[:-1, :] - cruise * DT - surplus / task.damping,
            v[1:, :] - v[:-1, :] + surplus,
        )

        def squared(agent: ca.SX, other: ca.SX | list[float]) -> ca.SX:
            other = other if isinstance(other, ca.SX) else np.tile(other, (INTERVALS + 1, 1))
            return ca.sum2((agent - other) ** 2)

        def cost(rounding: float) -> ca.SX:
            pairs = zip(agents, task.goals, strict=True)
            rate = sum(ca.sqrt(squared(*pair) + rounding**2) for pair in pairs)
            return DT * ca.sum1(rate[1:] + rate[:-1]) / 2

        agents = ca.horzsplit(p, 2)
        gaps = [squared(*two) - (2 * task.radius) ** 2 for two in itertools.combinations(agents, 2)]
        for agent, (*centre, radius) in itertools.product(agents, task.obstacles):
            gaps.append(squared(agent, centre) - (task.radius + radius) ** 2)
        gaps = ca.veccat(*gaps)

        self.outcome = ca.Function("outcome", [variables], [cost(0.0), ca.mmin(gaps)])
        self.solver = ca.nlpsol(
            "solver",
            "ipopt",
            {"x": variables, "f": cost(ROUNDING), "g": ca.vertcat(motion, gaps)},
            {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300}},
        )
        self.limits = np.repeat([np.inf, np.inf, 1.0], p.numel())
        self.is_gap = np.repeat([False, True], [motion.numel(), gaps.numel()])

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        """Each agent takes a detour, and a time, of its own."""
        arrival = rng.uniform(1.5, 3.0, len(self.starts) // 2).repeat(2)
        share = (DT * np.arange(INTERVALS + 1)[:, None] / arrival).clip(max=1)
        p = self.starts + share * (self.goals - self.starts)
        p += np.sin(np.pi * share) * rng.normal(0, DETOUR, len(self.starts))
        return np.hstack([p, np.gradient(p, DT, axis=0), 0 * p]).ravel("F")

    def bounds(self, safe: bool) -> dict[str, np.ndarray]:
        return {
            "lbx": -self.limits,
            "ubx": self.limits,
            "lbg": np.where(self.is_gap & (not safe), -np.inf, 0.0),
            "ubg": np.where(self.is_gap, np.inf, 0.0),
        }

    def solve(self, guess: np.ndarray, safe: bool) -> tuple[float, bool] | None:
        """The cost and whether the path collides, if the solver converges."""
        found = self.solver(x0=guess, **self.bounds(safe))
        cost, least_gap = map(float, self.outcome(found["x"]))
        return (cost, least_gap < -1e-6) if self.solver.stats()["success"] else None


def measure(name: str, guesses: int) -> Row:
    started, problem, rng = time.process_time(), Problem(name), np.random.default_rng(0)
    free = problem.solve(problem.guess(rng), safe=False)
    solved = [problem.solve(problem.guess(rng), safe=True) for _ in range(guesses)]
    costs = [cost for cost, collides in filter(None, solved) if not collides]
    if not (free and costs):
        raise SystemExit(f"IPOPT did not converge on {name}. Try more --guesses.")
    return {
        "task": name,
        "safe_cost": min(costs),
        "cost_ignoring_safety": free[0],
        "that_collides": free[1],
        "guesses": guesses,
        "converged": len(costs),
        "within_a_thousandth": sum(cost < 1.001 * min(costs) for cost in costs),
        "cpu_seconds": time.process_time() - started,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--guesses", type=int, default=60)
    asked = parser.parse_args()
    rows = {row["task"]: row for row in stored_rows(ROWS)}
    for name in asked.tasks:
        rows[name] = measure(name, asked.guesses)
        write_rows(ROWS, list(rows.values()))
        print(*rows[name].values(), flush=True)
