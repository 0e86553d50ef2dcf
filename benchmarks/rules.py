"""Trains with each rule of the recipe switched off, on tasks where that rule acts.

    python benchmarks/rules.py [--seeds 1] [RULE:TASK ...]

The rule `none` switches nothing off. Rows go to results/rules.csv, and a second call carries on.
"""

import tempfile
from contextlib import closing, nullcontext
from unittest.mock import patch

import numpy as np
import textbook
import torch
from plants import resumable
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.kernel._simulate import record
from epi_lightning.tasks._registry import build_system
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

_WEIGHTS = "epi._constraints.ConstraintWeights"
# What switches each off, and its tasks. That is a setting, or a name under `algorithms` and what
# takes its place.
RULES = {
    "near_misses": ("algorithm.hard_share=0", ["plants/van_der_pol", "plants/tanks"]),
    "tail_weight": ("algorithm.tail_weight=0", ["plants/van_der_pol", "plants/tanks"]),
    "rising_price": ("algorithm.price_rate=0", ["plants/tanks", "plants/overtake"]),
    "price_floor": (
        (f"{_WEIGHTS}.cost_of_a_move", lambda _, by_action: by_action.new_zeros(())),
        ["plants/building"],
    ),
    "hold_margin": ("algorithm.hold_margin=0", ["mpe_corridor"]),
    "momentum": ("algorithm.momentum=0", ["plants/tanks", "plants/overtake"]),
    "wait": ("iterations=240", ["Battery"]),
    "time_units": (
        ("value_gradient._algorithm.resolve_time", lambda *_: None),
        ["Battery", "plants/building"],
    ),
    "runaways": (
        ("value_gradient._algorithm.runs_away", lambda rollout, *_: rollout.valid & False),
        ["Pole"],
    ),
    "roaming": (
        (f"{_WEIGHTS}.far_outside", lambda _, rollout, v_cons: torch.zeros_like(v_cons)),
        ["Room"],
    ),
    "recovery": (
        ("core._rollout.Rollout.recovering", property(lambda it: it.constraint > torch.inf)),
        ["Room"],
    ),
    "goal": (("value_gradient._algorithm.goal_slope", lambda *_: 0.0), ["Cart"]),
    "settledness": (
        (
            "value_gradient._critics.PolicyEvaluation.settledness",
            lambda _, rollout: torch.ones_like(rollout.dt[0]),
        ),
        ["plants/building"],
    ),
    "scout": ("algorithm.scout=false", ["plants/furuta"]),
    "fence": ("algorithm.fence_weight=0", ["speed_limit/hopper"]),
    "effort": ("algorithm.effort_weight=0", ["mujoco_ant"]),
    "action_decay": ("algorithm.action_decay=0", ["mujoco_half_cheetah"]),
}
# The iterations and the scored episodes. Rounds would hide a rule's worth, so there are none.
SIZES = {
    "Battery": (None, 50_000),
    "speed_limit/hopper": (120, 20),
    "mujoco_ant": (200, 500),
    "mujoco_half_cheetah": (120, 500),
}
USUAL_SIZE, CHUNK = (240, 50_000), 2000


def switched_off(rule: str) -> tuple[list[str], object]:
    """Settings, and a context."""
    off = RULES[rule][0] if rule in RULES else ()
    if isinstance(off, str):
        return [off], nullcontext()
    return [], patch(f"epi_lightning.algorithms.{off[0]}", off[1]) if off else nullcontext()


def scored(checkpoint: str, episodes: int) -> Row:
    """On the same episodes for every run. One that starts unsafe counts if it stays so."""
    opened, rng, costs, violating = Checkpoint.open(checkpoint), np.random.default_rng(2), [], 0
    policy = opened.algorithm(None).policy
    with closing(build_system(opened.config(()).task, 1)) as system:
        for done in range(0, episodes, CHUNK):
            drawn = draw_scenarios(system, min(CHUNK, episodes - done), rng)
            path = record(system.for_validation(), policy, drawn, rng)
            at_first = path.violated[0] & system.is_safe(drawn.physics)
            costs.append(path.cost.mean())
            violating += int((path.violated[1:].any(0) | at_first).sum())
    return {"cost": float(np.mean(costs)), "violating": violating, "episodes": episodes}


def measure(name: str, seed: int, settings: list[str]) -> Row:
    rule, task = name.split(":")
    (off, context), (iterations, episodes) = switched_off(rule), SIZES.get(task, USUAL_SIZE)
    words = [f"seed={seed}", "physics_threads=1", "evaluation.final_episodes=2", *settings, *off]
    words += [f"iterations={iterations}"] * bool(iterations) + ["trainer.enable_progress_bar=false"]
    config = textbook.config(task) if task in textbook.CLOCKS else task
    with tempfile.TemporaryDirectory() as folder, context:
        try:
            run = epi.fit(config, [*words, f"run_dir={folder}/run", "trainer.logger=false"])
        except epi.EpiError as error:
            print(name, error)
            return {"cost": "nan", "violating": "", "episodes": episodes}
        return scored(run["checkpoint"], episodes)


if __name__ == "__main__":
    ablated = [f"{rule}:{it}" for rule, (_, tasks) in RULES.items() for it in tasks]
    defaults = list(dict.fromkeys(f"none:{it.split(':')[1]}" for it in ablated))
    resumable(__doc__, RESULTS / "rules.csv", defaults + ablated, measure, "1")
