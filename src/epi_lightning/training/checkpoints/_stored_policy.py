"""A policy and the ranges of its inputs, from a checkpoint's data alone."""

from typing import Any

import torch
from torch import Tensor, nn

from epi_lightning._errors import CheckpointError
from epi_lightning.algorithms.core._stored import StoredRun
from epi_lightning.formats._checkpoints import OWN_POLICY, policy_description
from epi_lightning.networks._budget_policy import BudgetPolicy
from epi_lightning.networks._guard import Guard
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.networks._ranges import Ranges
from epi_lightning.networks._slots import TeamPolicy

_KINDS = {
    Policy: "clipped",
    SquashedPolicy: "squashed",
    BudgetPolicy: "budget",
    TeamPolicy: "team",
    RememberingPolicy: "remembering",
}


def describe_policy(policy: nn.Module) -> dict[str, Any]:
    """All that its weights do not tell."""
    if isinstance(policy, Guard):
        return {"kind": "guard"}
    if not isinstance(policy, Policy) or type(policy) not in _KINDS:
        return OWN_POLICY
    description = {"kind": _KINDS[type(policy)], "activation": policy.network.activation}
    if isinstance(policy, BudgetPolicy):
        return description | {"margin": policy.margin, "iterations": policy.iterations}
    if isinstance(policy, RememberingPolicy):
        return description | {"time_constants": list(policy.time_constants)}
    return description


def _widths(weights: dict[str, Tensor], network: str) -> list[int]:
    layers = (v for k, v in weights.items() if k.startswith(network) and k.endswith(".bias"))
    return [bias.shape[-1] for bias in layers]


def stored_policy(stored: StoredRun) -> Policy | None:
    """None if it is of the user's own class."""
    description, task = policy_description(stored.contents, stored.path), stored.task
    weights = {
        key.removeprefix("policy."): value
        for key, value in stored.contents["state_dict"].items()
        if key.startswith("policy.")
    }
    if description == OWN_POLICY or "network.layers.0.bias" not in weights:
        return None
    (*hidden, outputs), activation = _widths(weights, "network.layers."), description["activation"]
    with torch.random.fork_rng(devices=[]):
        if description["kind"] == "budget":
            search = description["margin"], description["iterations"]
            of_critic = _widths(weights, "danger.")[:-1]
            policy: Policy = BudgetPolicy(task, hidden, of_critic, activation, *search)
        elif description["kind"] == "remembering":
            policy = RememberingPolicy(task, hidden, activation, description["time_constants"])
        elif description["kind"] == "team":
            policy = TeamPolicy(task, _widths(weights, "network.encoder.") + hidden, activation)
        else:
            kind = SquashedPolicy if description["kind"] == "squashed" else Policy
            policy = kind(task, hidden, activation, 0, max(1, outputs // task.action_dim))
    own = policy.state_dict()
    if {k: v.shape for k, v in own.items()} != {k: v.shape for k, v in weights.items()}:
        return None
    policy.load_state_dict(weights)
    return policy.eval()


def stored_ranges(stored: StoredRun) -> Ranges | None:
    ranges = stored.contents.get("ranges")
    return Ranges(**ranges) if ranges else None


def in_range(ranges: Ranges | None, obs: Any, dt: Any) -> Tensor:
    """[batch]: whether `obs` and `dt` lie within the ranges that training visited."""
    if ranges is None:
        raise CheckpointError(
            "this checkpoint holds no ranges: it is from release 0.3 or earlier, or has weights "
            "alone. Train it further, or use export --monitor, which measures them."
        )
    return ranges.hold(
        *(torch.as_tensor(it, dtype=torch.float32, device="cpu") for it in (obs, dt))
    )
