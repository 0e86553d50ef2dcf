"""EPI beside the baselines, at equal steps and at equal CPU time.

    python benchmarks/baselines.py [--seeds 113,114] [--only NAME,...] [--equal time] [TASK ...]

On each task and seed, EPI's default run sets both budgets. Every other algorithm keeps its own
batch and updates, and only its iterations change. Its run at equal steps also stands for equal
time if its CPU seconds are within 15% of EPI's. Otherwise it is trained again, so that its
schedules span the new length. Where equal steps are not asked for, a short run sets that length.
A run that still falls more than 15% short is lengthened once more.
Runs take turns in one process, and only training is timed.

Rows go to results/comparison.csv as they arrive, and a second call carries on.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import plants
import torch
from plants import EPISODES, OPTIMA
from rows import RESULTS, stored_rows, write_rows

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import Controller
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

PEER = "sb3_ppo"  # on the plants only
LEARNED = ["algorithm.dynamics=learned", "algorithm.cost=learned"]
VARIANTS = {
    "epi": [],
    "epi_learned": LEARNED,
    **{
        name: [f"algorithm.name={name}"]
        for name in ("penalty", "cbf", "mappo_lag", "macpo", "eppo", "sac_lag")
    },
}
SAME_TIME, PROBE_ITERATIONS = 0.15, 20
BUDGETS = ["steps", "time"]
# Nothing is spent on logs, or on choosing a best checkpoint that is not scored.
UNWATCHED = {
    "trainer.logger": False,
    "trainer.enable_progress_bar": False,
    "evaluation.every": 10**6,
    "evaluation.episodes": 2,
    "evaluation.final_episodes": 2,
}


BEST_KNOWN = {
    row["task"]: float(row["safe_cost"]) for row in stored_rows(RESULTS / "best_known.csv")
}


def config_of(task: str) -> str:
    return f"plants/{task}" if task in OPTIMA else task


def score(task: str, policy: Controller, seed: int) -> tuple[float, int]:
    """The cost over the best known, and the violating episodes."""
    if task in OPTIMA:
        row = plants.scored(plants.Simulator(task), policy)
        return row["cost"], row["violating"]
    record = evaluation_episodes(build_system(load_config(task).task), policy, EPISODES, seed)
    return record.cost.mean() / BEST_KNOWN[task], int(record.violated.any(0).sum())


def batch_of(task: str, variant: str) -> int:
    if variant == PEER:
        import peer

        return peer.EPISODES
    return load_config(config_of(task), VARIANTS[variant]).episodes


def train(task: str, variant: str, seed: int, iterations: int) -> tuple[Controller, float, str]:
    """The policy, its CPU seconds and its command."""
    config = config_of(task)
    if variant == PEER:
        import peer

        command = f"peer.train({config!r}, {seed}, {iterations})"
        return *peer.train(config, seed, iterations), command
    words = [*VARIANTS[variant], f"iterations={iterations}", f"seed={seed}"]
    with tempfile.TemporaryDirectory() as folder:
        quiet = UNWATCHED | {"run_dir": f"{folder}/run"}
        summary = epi.fit(config, [*words, *(f"{k}={json.dumps(v)}" for k, v in quiet.items())])
        if summary["status"] != "finished":
            raise SystemExit("Stopped. The same command carries on, from this run's start.")
        command = " ".join(["python -m epi_lightning fit --config", config, *words])
        return epi.load_policy(summary["checkpoint"]), summary["cpu_seconds"], command


def measure(task: str, variant: str, seed: int, iterations: int) -> Row:
    policy, seconds, command = train(task, variant, seed, iterations)
    ratio, violating = score(task, policy, seed)
    return {
        "cost_over_best": ratio,
        "violating": violating,
        "episodes": EPISODES,
        "iterations": iterations,
        "trained_episodes": iterations * batch_of(task, variant),
        "cpu_seconds": seconds,
        "command": command,
    }


class Comparison:
    def __init__(self, path: Path, share: float) -> None:
        self.path, self.share, self.rows = path, share, stored_rows(path)

    def key(self, task: str, variant: str, seed: int, equal: str) -> Row:
        names = {"task": task, "variant": variant, "seed": str(seed), "equal": equal}
        return names | {"share": f"{self.share:g}"}

    def recorded(self, *run: Any) -> Row | None:
        return next((row for row in self.rows if self.key(*run).items() <= row.items()), None)

    def row(self, *run: Any) -> Row:
        """The recorded one, or else a new one."""
        if row := self.recorded(*run):
            return row
        key = self.key(*run)
        row = key | {name: it for name, it in self.outcome(*run).items() if name not in key}
        self.rows.append(row)
        write_rows(self.path, self.rows)
        print(*list(row.values())[:-1], flush=True)
        return row

    def outcome(self, task: str, variant: str, seed: int, equal: str) -> Row:
        if (variant, equal) == ("epi", "steps"):
            iterations = self.share * load_config(config_of(task)).iterations
            return measure(task, variant, seed, max(1, round(iterations)))
        of_epi = self.row(task, "epi", seed, "steps")
        budget = float(of_epi["cpu_seconds"])
        if equal == "steps":
            iterations = int(of_epi["trained_episodes"]) / batch_of(task, variant)
        elif own := self.recorded(task, variant, seed, "steps"):
            slower = float(own["cpu_seconds"]) / budget
            if abs(slower - 1) <= SAME_TIME:
                return own
            iterations = int(own["iterations"]) / slower
        else:
            _, seconds, _ = train(task, variant, seed, PROBE_ITERATIONS)
            iterations = PROBE_ITERATIONS * budget / seconds
        row = measure(task, variant, seed, max(1, round(iterations)))
        # Early iterations can be the dearest, as on a stiff plant.
        if equal == "time" and (used := row["cpu_seconds"] / budget) < 1 - SAME_TIME:
            return measure(task, variant, seed, round(row["iterations"] / used))
        return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tasks, variants = [*BEST_KNOWN, *OPTIMA], [*VARIANTS, PEER]
    parser.add_argument("tasks", nargs="*", default=tasks)
    parser.add_argument("--seeds", default="113,114,115")
    parser.add_argument("--only", default=",".join(variants), help="algorithms beside EPI")
    parser.add_argument("--equal", choices=BUDGETS, help="one budget, in place of both")
    parser.add_argument("--share", type=float, default=1.0, help="of EPI's default iterations")
    parser.add_argument("--output", type=Path, default=RESULTS / "comparison.csv")
    asked = parser.parse_args()
    chosen = asked.only.split(",")
    for given, known in ((asked.tasks, tasks), (chosen, variants)):
        if unknown := sorted(set(given) - set(known)):
            parser.error(f"there is no {unknown[0]}. Choose from: {', '.join(known)}.")
    if asked.share <= 0 or not all(seed.isdigit() for seed in asked.seeds.split(",")):
        parser.error("--share must be above 0, and --seeds whole numbers with commas between")
    if PEER in chosen and set(asked.tasks) & set(OPTIMA):
        batch_of("", PEER)  # a missing extra stops it now, and not an hour later
    torch.set_num_threads(1)
    comparison = Comparison(asked.output, asked.share)
    for seed in map(int, asked.seeds.split(",")):
        for task in asked.tasks:
            for variant in chosen:
                if variant != PEER or task in OPTIMA:
                    for equal in [asked.equal] if asked.equal else BUDGETS:
                        comparison.row(task, variant, seed, equal)


if __name__ == "__main__":
    main()
