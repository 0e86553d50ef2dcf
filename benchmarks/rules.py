"""Trains with each rule of the recipe switched off, on the tasks where that rule acts.

    python benchmarks/rules.py [--seeds 1] [RULE:CONFIG ...]

The rule `none` is the default run. Rows go to results/rules.csv, and a second call carries on.
"""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from plants import resumable
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

PLANTS = [f"plants/{it}" for it in ("van_der_pol", "tanks", "overtake", "building")]
LONG_TAILED = ["mpe_formation", "mpe_line"]
TIGHT = ["mpe_corridor", "mpe_predator_prey"]
WITHOUT = f"algorithm.name={Path(__file__).resolve().with_name('without.py')}"
# The setting that switches each off, and the configs.
RULES = {
    "near_misses": ("algorithm.hard_share=0", PLANTS + LONG_TAILED),
    "hold_margin": ("algorithm.hold_margin=0", LONG_TAILED + TIGHT),
    "tail_weight": ("algorithm.tail_weight=0", PLANTS + LONG_TAILED),
    "rising_price": ("algorithm.price_rate=0", [*PLANTS, "plants/racer", "plants/platoon"]),
    "price_floor": (f"{WITHOUT}:MultiplierFloor", PLANTS),
    "settledness": (f"{WITHOUT}:Settledness", PLANTS),
    "scout": ("algorithm.scout=false", ["plants/furuta"]),
    "fence": ("algorithm.fence_weight=0", ["speed_limit/hopper"]),
    "effort": ("algorithm.effort_weight=0", ["mujoco_ant"]),
    "action_decay": ("algorithm.action_decay=0", ["mujoco_half_cheetah"]),
}
# These run for fewer iterations than by default, and are scored on fewer episodes.
COSTLY = {
    "speed_limit/hopper": (120, 20),
    "mujoco_ant": (200, 500),
    "mujoco_half_cheetah": (120, 500),
}
EPISODES, CHUNK = 20_000, 2000


def score(config: str, policy: torch.nn.Module, episodes: int) -> Row:
    """On the same episodes for every run."""
    rng, costs, violating = np.random.default_rng(2), [], 0
    with closing(build_system(load_config(config).task, 1)) as system:
        for done in range(0, episodes, CHUNK):
            count = min(CHUNK, episodes - done)
            record = record_episodes(system.for_validation(), policy, count, rng)
            costs.append(record.cost.mean())
            violating += int(record.violated.any(0).sum())
    return {"cost": float(np.mean(costs)), "violating": violating, "episodes": episodes}


def measure(name: str, seed: int, settings: list[str]) -> Row:
    rule, config = name.split(":")
    off = None if rule == "none" else RULES[rule][0]
    iterations, episodes = COSTLY.get(config, (None, EPISODES))
    words = [f"seed={seed}", "physics_threads=1", "evaluation.final_episodes=2", *settings]
    words += [off] * bool(off) + [f"iterations={iterations}"] * bool(iterations)
    with tempfile.TemporaryDirectory() as folder:
        run = epi.fit(config, [*words, f"run_dir={folder}/run", "trainer.logger=false"])
        return score(config, epi.load_policy(run["checkpoint"]), episodes)


if __name__ == "__main__":
    ablated = [f"{rule}:{it}" for rule, (_, configs) in RULES.items() for it in configs]
    defaults = list(dict.fromkeys(f"none:{it.split(':')[1]}" for it in ablated))
    resumable(__doc__, RESULTS / "rules.csv", defaults + ablated, measure, "1")
