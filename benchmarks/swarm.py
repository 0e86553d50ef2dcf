"""The figures of docs/swarm.md.

    python benchmarks/swarm.py [epi] [density] [baselines] [drones] [scaling] [--runs FOLDER]

Each part adds its missing rows to results/swarm.csv or results/swarm_scaling.csv, and resumes an
interrupted run. To measure a row again, delete it and its run.
"""

import argparse
import json
import multiprocessing
import resource
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rows import RESULTS, add_row, stored_rows

import epi_lightning as epi
from epi_lightning.training.callbacks._iterations import Counts, begin_iteration
from epi_lightning.training.collection._team_rollouts import TeamRollouts

SEEDS = (201,)


class Trial(NamedTuple):
    """An evaluation. Where a setting is 0, the task keeps its own."""

    episodes: int
    agents: int
    obstacles: int = 0
    density: int = 4
    spacing: float = 0


SIZES = [Trial(1, 1024), Trial(8, 256, 32)]
# Random starts that are 0.2 m apart find no room much past 16 a square metre.
DENSITIES = [Trial(2, 256, density=16), Trial(2, 256, density=32, spacing=0.12), Trial(2, 256, 128)]
# Config, algorithm, seeds and evaluations.
PARTS = {
    "epi": [("swarm", "epi", SEEDS, SIZES)],
    "density": [("swarm", "epi", SEEDS, DENSITIES)],
    "baselines": [("swarm", name, SEEDS, SIZES) for name in ("mappo_lag", "penalty")],
    "drones": [("examples/drones", "epi", SEEDS, [Trial(200, 8), Trial(2, 1024)])],
}
WARM_UP, TIMED = 2, 7  # iterations


def is_recorded(table: str, key: dict[str, Any]) -> bool:
    rows = stored_rows(RESULTS / f"{table}.csv")
    return any(all(row[k] == str(v) for k, v in key.items()) for row in rows)


def record(table: str, row: dict[str, Any]) -> None:
    add_row(RESULTS / f"{table}.csv", row)
    print(row, flush=True)


def trained(config: str, algorithm: str, seed: int, runs: Path) -> dict[str, Any]:
    folder = runs / f"{Path(config).name}-{algorithm}-{seed}"
    if (path := folder / "summary.json").exists():
        summary = json.loads(path.read_text(encoding="utf-8"))
        if summary["status"] == "finished":
            return summary
    if (folder / "checkpoints" / "last.ckpt").exists():
        summary = epi.fit(ckpt_path=folder)
    else:
        settings = {"algorithm.name": algorithm, "seed": seed, "run_dir": str(folder)}
        summary = epi.fit(config, settings | {"trainer.enable_progress_bar": False})
    if summary["status"] != "finished":
        raise SystemExit("stopped: run it again to go on")
    return summary


def score(config: str, algorithm: str, seed: int, trial: Trial, runs: Path) -> None:
    key = {"config": config, "algorithm": algorithm, "seed": seed} | trial._asdict()
    if is_recorded("swarm", key):
        return
    summary = trained(config, algorithm, seed, runs)
    task = {f"task.{name}": key[name] for name in Trial._fields[1:] if key[name]}
    began = time.process_time()
    metrics = epi.evaluate(summary["checkpoint"], task, episodes=trial.episodes, seed=seed)
    figures = {name: round(metrics[name], 6) for name in ("safe_agents", "reached", "cost")}
    figures["least_clearance"] = round(-max(it["worst"] for it in metrics["constraints"]), 4)
    figures["training_cpu_seconds"] = round(summary["cpu_seconds"])
    figures["evaluation_cpu_seconds"] = round(time.process_time() - began, 1)
    record("swarm", key | figures)


def one_iteration(agents: int) -> dict[str, Any]:
    """Collecting and learning, in a process that has done nothing else."""

    def peak() -> int:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024  # MiB, on Linux

    torch.set_num_threads(1)
    model, data = epi.build("swarm", {"task.agents": agents})
    batches = iter(TeamRollouts(data.config, data.system, model, range(WARM_UP + TIMED), 0))
    before, seconds = peak(), []
    for iteration in range(WARM_UP + TIMED):
        began = time.process_time()
        begin_iteration(data.config, model, Counts(iteration), 0)
        model.training_step(next(batches))
        seconds.append(time.process_time() - began)
    return {
        "agents": agents,
        "cpu_seconds": round(statistics.median(seconds[WARM_UP:]), 3),
        "added_mib": peak() - before,
        "peak_mib": peak(),
    }


def scaling() -> None:
    for agents in (16, 160):
        if not is_recorded("swarm_scaling", {"agents": agents}):
            # A child of the fork server inherits no peak of memory from this process.
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                record("swarm_scaling", pool.apply(one_iteration, (agents,)))


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*PARTS, "scaling"]
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--runs", type=Path, default=Path("runs/swarm"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}")
    torch.set_num_threads(1)
    for part in arguments.parts or names:
        if part == "scaling":
            scaling()
        for config, algorithm, seeds, trials in PARTS.get(part, []):
            for seed in seeds:
                for trial in trials:
                    score(config, algorithm, seed, trial, arguments.runs)


if __name__ == "__main__":
    main()
