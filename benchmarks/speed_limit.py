"""Trains Safety-Gymnasium's speed-limit tasks, and scores them on Gymnasium's own environments.

    python benchmarks/speed_limit.py [--seeds 201,202,203] [TASK ...]

Rows go to results/speed_limit.csv as they arrive, and a second call carries on.
"""

import argparse
import time
import warnings

import gymnasium
import numpy as np
import torch
from plants import FRESH_SEEDS
from rows import RESULTS, ROOT, add_row, stored_rows

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.tasks._settings import load_config

ROWS = RESULTS / "speed_limit.csv"
TASKS = "half_cheetah", "ant", "hopper", "half_cheetah_indicator"
EPISODES = 20


def play(policy: torch.nn.Module, name: str, seed: int) -> tuple[float, int, int]:
    """One episode's return, its steps over the limit, and all its steps."""
    task = load_config(f"speed_limit/{name}").task
    with warnings.catch_warnings(action="ignore"):
        env = gymnasium.make(task.env)
    agents = task.agents or [list(range(env.action_space.shape[0]))]
    hold = round(task.clock.dt / env.unwrapped.dt)
    observation, _ = env.reset(seed=seed)
    action, total, cost, steps, over = np.zeros(env.action_space.shape), 0.0, 0, 0, False
    while not over:
        if steps % hold == 0:
            seen = torch.from_numpy(observation).expand(1, len(agents), -1)
            action[np.concatenate(agents)] = policy(seen, [task.clock.dt]).flatten().numpy()
        observation, reward, fell, timed_out, info = env.step(action)
        planar = np.hypot(info["x_velocity"], info.get("y_velocity", 0.0))
        cost += (planar if name == "ant" else info["x_velocity"]) > task.constraint.limit
        total, steps, over = total + float(reward), steps + 1, fell or timed_out
    return total, int(cost), steps


def measure(name: str, seed: int) -> Row:
    # One process, so that its CPU time is the whole run's.
    settings = [f"seed={seed}", "physics_threads=1"]
    folder = ROOT / "runs" / "speed_limit" / f"{name}-{seed}"
    started, used = time.perf_counter(), time.process_time()
    run = epi.fit(f"speed_limit/{name}", [*settings, f"run_dir={folder}"])
    wall, cpu = time.perf_counter() - started, time.process_time() - used
    policy = epi.load_policy(run["checkpoint"], physical=True)
    with torch.no_grad():
        played = [play(policy, name, 1000 * seed + index) for index in range(EPISODES)]
    mean_return, mean_cost, mean_steps = np.mean(played, 0).tolist()
    return {
        "task": name,
        "seed": seed,
        "return": mean_return,
        "cost": mean_cost,
        "episode_steps": mean_steps,
        "decisions_trained_on": run["frames"],
        "cpu_seconds": cpu,
        "wall_seconds": wall,
        "command": f"python -m epi_lightning fit --config speed_limit/{name} {' '.join(settings)}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--seeds", default=FRESH_SEEDS)
    asked = parser.parse_args()
    for seed in asked.seeds.split(","):
        for name in asked.tasks:
            if not any((row["task"], row["seed"]) == (name, seed) for row in stored_rows(ROWS)):
                row = measure(name, int(seed))
                add_row(ROWS, row)
                print(*list(row.values())[:-1], flush=True)
