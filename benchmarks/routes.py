"""Formation's local optima, one for each route, and the route that each given run takes.

    python benchmarks/routes.py [RUN ...]

Writes results/routes.csv. A route says on which side each agent passes the central obstacle.
"""

import sys
from pathlib import Path

import numpy as np
from best_known import INTERVALS, Problem
from rows import RESULTS, write_rows

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row

ROWS = RESULTS / "routes.csv"
GUESSES, AGENTS = 30, 3


def route(positions: np.ndarray) -> str:
    """Of [times, 2 * agents]: "L" for an agent that keeps the origin on its left, else "R"."""
    bearing = np.unwrap(np.arctan2(positions[:, 1::2], positions[:, ::2]), axis=0)
    return "".join("L" if turn > 0 else "R" for turn in bearing[-1] - bearing[0])


def optima() -> dict[str, float]:
    problem, rng, least = Problem("mpe_formation"), np.random.default_rng(0), {}
    for _ in range(GUESSES):
        found = problem.solver(x0=problem.guess(rng), **problem.bounds(safe=True))
        if problem.solver.stats()["success"]:
            way = route(found["x"].full().reshape(INTERVALS + 1, -1, order="F")[:, : 2 * AGENTS])
            least[way] = min(least.get(way, np.inf), float(problem.outcome(found["x"])[0]))
    return least


def taken(run: str) -> Row:
    positions = epi.rollout(run)["state"][0, :, : 2 * AGENTS]
    cost = epi.evaluate(run, episodes=2000)["cost"]
    return {"of": Path(run).name, "route": route(positions), "cost": cost}


if __name__ == "__main__":
    rows = [{"of": "IPOPT", "route": way, "cost": cost} for way, cost in sorted(optima().items())]
    write_rows(ROWS, rows + [taken(run) for run in sys.argv[1:]])
