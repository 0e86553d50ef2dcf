"""A policy's episodes beside their optima: the figures, their file, and the words for them."""

import logging
from typing import Any

import numpy as np

from epi_lightning._errors import EpiError
from epi_lightning._files import write_json
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._search import TOLERANCE, find_optima
from epi_lightning.optimum._words import FOLDER, FORMAT, VERSION
from epi_lightning.systems.core._metrics import evaluation_scenarios
from epi_lightning.systems.core._system import Record
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint, result_name

log = logging.getLogger("epi_lightning")

_NEGLIGIBLE = 1e-4  # of the policy's cost: an optimum below this is as good as 0


def compare(plant: IdealPlant, record: Record, seed: int) -> dict[str, Any]:
    """`record` holds the evaluation's episodes of that `seed`."""
    optima = find_optima(plant, evaluation_scenarios(plant, record, seed), record)
    costs = np.array([it.cost for it in optima])
    solved, cut_short = np.isfinite(costs), (record.terminated | record.unstable).any(0)
    compared = solved & ~cut_short
    episodes = {
        "compared": compared,
        "no_safe_control": ~solved,
        "plans_terminated": ~solved & [it.ended_early for it in optima],
        "not_converged": solved & [not it.converged for it in optima],
        "policy_violates": record.violated.any(0),
        "policy_ends_early": cut_short,
    }
    return {
        **cost_figures(record.cost[compared], costs[compared]),
        **{name: np.flatnonzero(which).tolist() for name, which in episodes.items()},
        "policy_costs": record.cost.tolist(),
        "optimal_costs": [float(it) if np.isfinite(it) else None for it in costs],
        "state_names": list(plant.state_names[: plant.layout.acting.start]),
        "starts": record.physics[0, :, : plant.layout.acting.start].tolist(),
        "left_out": plant.left_out,
        "foreseen": list(plant.signals.sources),
        "tolerance": TOLERANCE,
        "seed": seed,
    }


def cost_figures(policy: np.ndarray, optimal: np.ndarray) -> dict[str, float | None]:
    """Means. A ratio has a meaning only where no cost is negative and the optimum is above 0."""
    if not len(policy):
        return dict.fromkeys(("ratio", "excess", "policy_cost", "optimal_cost"))
    ours, best = float(policy.mean()), float(optimal.mean())
    has_ratio = min(policy.min(), optimal.min()) >= 0 and best > _NEGLIGIBLE * ours
    return {
        "ratio": ours / best if has_ratio else None,
        "excess": ours - best,
        "policy_cost": ours,
        "optimal_cost": best,
    }


def save(result: dict[str, Any], checkpoint: Checkpoint, changes: dict[str, Any]) -> str | None:
    """Each checkpoint has a file, and another for each changed task. None if it is unwritable."""
    path = checkpoint.home / FOLDER / f"{result_name(checkpoint, changes)}.json"
    origin: dict[str, Any] = {"checkpoint": str(checkpoint.path), "policy": fingerprint(checkpoint)}
    origin["overrides"] = changes
    try:
        write_json(path, {"format": FORMAT, "version": VERSION} | origin | result)
    except EpiError as error:
        log.warning("%s. The optimum is not stored.", error)
        return None
    return str(path)
