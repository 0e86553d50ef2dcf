"""The policy of a user's algorithm, rebuilt from a checkpoint's data alone."""

import ast
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from epi_lightning.algorithms.core._stored import StoredRun
from epi_lightning.networks._budget_policy import BudgetPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.networks._slots import TeamPolicy

_KINDS = {Policy: "clipped", SquashedPolicy: "squashed", BudgetPolicy: "budget", TeamPolicy: "team"}
_FORMAT_1_KINDS = {"epi_printed": "squashed", "sac_lag": "squashed", "eppo": "budget"}
_OWN = {"kind": "own"}


def describe_policy(policy: nn.Module) -> dict[str, Any]:
    """All that its weights do not tell."""
    if not isinstance(policy, Policy) or type(policy) not in _KINDS:
        return _OWN
    description = {"kind": _KINDS[type(policy)], "activation": policy.network.activation}
    if isinstance(policy, BudgetPolicy):
        return description | {"margin": policy.margin, "iterations": policy.iterations}
    return description


def _sets_its_own_policy(name: str) -> bool:
    """Read, without running it, from the class's file if that is still there."""
    source, _, class_name = name.rpartition(":")
    try:
        tree = ast.parse(Path(source if source.endswith(".py") else "").read_bytes())
    except (OSError, SyntaxError, ValueError):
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


def _format_1_description(stored: StoredRun) -> dict[str, Any]:
    settings = stored.settings()["algorithm"]
    if _sets_its_own_policy(settings["name"]):
        return _OWN
    return {
        "kind": _FORMAT_1_KINDS.get(stored.parent or "", "clipped"),
        "activation": settings["activation"],
        "margin": settings.get("margin") if settings["safety"] else None,
        "iterations": settings.get("root_iterations"),
    }


def _widths(weights: dict[str, Tensor], network: str) -> list[int]:
    layers = (v for k, v in weights.items() if k.startswith(network) and k.endswith(".bias"))
    return [bias.shape[-1] for bias in layers]


def stored_policy(stored: StoredRun) -> Policy | None:
    """None if it is of the user's own class."""
    description, task = stored.contents["policy"] or _format_1_description(stored), stored.task
    weights = {
        key.removeprefix("policy."): value
        for key, value in stored.contents["state_dict"].items()
        if key.startswith("policy.")
    }
    if description == _OWN or "network.layers.0.bias" not in weights:
        return None
    (*hidden, outputs), activation = _widths(weights, "network.layers."), description["activation"]
    with torch.random.fork_rng(devices=[]):
        if description["kind"] == "budget":
            search = description["margin"], description["iterations"]
            of_critic = _widths(weights, "danger.")[:-1]
            policy: Policy = BudgetPolicy(task, hidden, of_critic, activation, *search)
        elif description["kind"] == "team":
            policy = TeamPolicy(task, _widths(weights, "network.encoder.") + hidden, activation)
        else:
            kind = SquashedPolicy if description["kind"] == "squashed" else Policy
            policy = kind(task, hidden, activation, 0, max(1, outputs // task.action_dim))
    own = policy.state_dict()
    if {k: v.shape for k, v in own.items()} != {k: v.shape for k, v in weights.items()}:
        return None
    policy.load_state_dict(weights)
    return policy
