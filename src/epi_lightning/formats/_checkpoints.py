"""A checkpoint of any format, as today's.

Format 2 is Lightning's dict with our keys beside its own. Format 1 had only ours. Format 3 adds
policies that have a memory, and the task's installation, which earlier runs get as ideal.
Format 4 renames some of EPI's buffers, says more of the problem, and has only whole steps in a
discrete model's delay.
"""

import ast
import math
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from epi_lightning._errors import CheckpointError
from epi_lightning._problem import Problem, TeamSpec
from epi_lightning.formats._places import moved_with
from epi_lightning.formats._weights import renamed

FORMAT = "epi_lightning"
VERSION = 4
OWN_POLICY = {"kind": "own"}  # describes a policy of the user's own class

# Format 1 does not say which built-in algorithm a user's class extends. A setting and a weight do.
_FORMAT_1_MARKS = {
    "epi": ("constraint_discount", "log_margin"),
    "epi_printed": ("exploration_steps", "steps_seen"),
    "macpo": ("trust_region", "actors.0.log_std"),
    "mappo_lag": ("multiplier_rate", "actors.0.log_std"),
    "sac_lag": ("temperature_rate", "log_temperature"),
    "eppo": ("root_iterations", "policy.danger.layers.0.bias"),
    "cbf": ("barrier_rate", "barrier.values.mean"),
    "penalty": ("penalty_scale", "critics.values.mean"),
}
_FORMAT_1_KINDS = {"epi_printed": "squashed", "sac_lag": "squashed", "eppo": "budget"}
_LARGEST_SOURCE = 1_000_000  # bytes


def upgraded_checkpoint(contents: Any, path: Path) -> dict[str, Any]:
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise CheckpointError(f"{path} is not an epi_lightning checkpoint")
    version = contents.get("version")
    if not isinstance(version, int) or version > VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, newer than the {VERSION} "
            "that this release reads. Upgrade epi-lightning."
        )
    later = ("parent", "policy", "sources", "saved_at") if version > 1 else ()
    for part in ("config", "task", "state_dict", *later):
        if part not in contents:
            raise CheckpointError(f"{path} is incomplete: it has no '{part}'")
    contents = _from_format_1(contents) if version == 1 else contents
    return _from_format_3(contents) if version <= 3 else contents


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    # Lightning's `WeightAveraging` loads this itself, past `upgraded_weights`.
    if "current_model_state" in contents and contents["parent"] in ("epi", "cbf", "penalty"):
        contents["current_model_state"] = renamed(contents["current_model_state"])
    if "run" in contents:
        contents["run"]["repeated_iterations"] = 0
    task, step = contents["config"]["task"], contents["task"]["mean_dt"]
    contents["task"]["endless"] = task.get("clock", {}).get("endless", False)
    step = task.get("step") or step  # an environment's
    if (contents["task"].get("discrete") or task.get("step")) and (delay := task.get("delay")):

        def as_simulated(seconds: float) -> float:
            whole = step * round(seconds / step)
            return seconds if math.isclose(seconds, whole) else whole

        pair = isinstance(delay, list)
        task["delay"] = list(map(as_simulated, delay)) if pair else as_simulated(delay)
    return contents


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    config, weights = contents["config"], contents["state_dict"]
    marked = (
        name
        for name, (setting, weight) in _FORMAT_1_MARKS.items()
        if setting in config["algorithm"] and weight in weights
    )
    return contents | {
        "parent": next(marked, None),
        "policy": None,
        "sources": {},
        "saved_at": str(Path(config["run_dir"] or "", "checkpoints", "last.ckpt")),
    }


def upgraded_task(stored: dict[str, Any]) -> Problem:
    """Fields that were added since take their defaults."""
    known = {field.name for field in fields(Problem)}
    values = {key: value for key, value in stored.items() if key in known}
    values["team"] = TeamSpec(**values["team"]) if values.get("team") else None
    return Problem(**values)


def constraint_names(stored: Sequence[str], count: int) -> list[str]:
    """Format 1 stored no names, and `epi_printed` has one branch for all its constraints."""
    if len(stored) == count:
        return list(stored)
    return [f"c[{index}]" for index in range(count)] if count > 1 else ["c"]


def policy_description(contents: dict[str, Any], path: Path) -> dict[str, Any]:
    """What the policy's weights do not tell. Format 1 did not store it."""
    if contents["policy"]:
        return contents["policy"]
    settings = contents["config"]["algorithm"]
    source, _, class_name = settings["name"].rpartition(":")
    if source.endswith(".py"):
        places = Path(source), moved_with(Path(source), Path(contents["saved_at"]), path)
        file = next(filter(os.path.isfile, places), None)
        if file and _sets_its_own_policy(file, class_name):
            return OWN_POLICY
    return {
        "kind": _FORMAT_1_KINDS.get(contents["parent"] or "", "clipped"),
        "activation": settings["activation"],
        "margin": settings.get("margin") if settings["safety"] else None,
        "iterations": settings.get("root_iterations"),
    }


def _sets_its_own_policy(file: Path, class_name: str) -> bool:
    """Only the class's text can tell, so it is parsed, and never run."""
    try:
        with file.open("rb") as source:
            tree = ast.parse(source.read(_LARGEST_SOURCE))
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
    lineage = [classes.pop(class_name)] if class_name in classes else []
    for kind in lineage:
        lineage += [classes.pop(base) for base in map(ast.unparse, kind.bases) if base in classes]
    for node in (node for kind in lineage for node in ast.walk(kind)):
        if isinstance(node, ast.FunctionDef) and node.name == "make_policy":
            return True
        is_policy = isinstance(node, ast.Assign) and ast.unparse(node).startswith("self.policy =")
        if is_policy and "self.make_policy()" not in ast.unparse(node):
            return True
    return False
