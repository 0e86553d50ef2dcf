"""What a certificate was given for, so that it is not taken for another's."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from torch import nn

from epi_lightning.certificate._candidate import Candidate
from epi_lightning.config._layers import flatten
from epi_lightning.config.plugins._sources import record_sources
from epi_lightning.formats._checkpoints import OWN_POLICY
from epi_lightning.formats._verifications import FORMAT, VERSION
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._interface import interface
from epi_lightning.training.checkpoints._stored_policy import describe_policy

FOLDER = "verification"  # of a run


def fingerprint(source: Checkpoint | nn.Module) -> str:
    """Of the policy's weights, so that a result is not taken for another policy's."""
    if isinstance(source, nn.Module):
        weights = source.state_dict(prefix="policy.")
    else:
        weights = source.contents["state_dict"]
    digest = hashlib.sha256()
    for name, tensor in sorted(weights.items()):
        if name.startswith("policy."):
            digest.update(tensor.cpu().double().numpy().tobytes())
    return digest.hexdigest()[:16]


def result_name(checkpoint: Checkpoint, changes: dict[str, Any]) -> str:
    """Each checkpoint has one, and another for each changed task."""
    digest = hashlib.sha256(json.dumps(changes, sort_keys=True).encode()).hexdigest()
    return checkpoint.path.stem + f"-{digest[:6]}" * bool(changes)


def heading(checkpoint: Checkpoint, candidate: Candidate) -> dict[str, Any]:
    """Of a verification: which controller and which plant, as JSON gives them back."""
    task = asdict(candidate.system.config)
    names = flatten(task, "task.")
    if describe_policy(candidate.policy) == OWN_POLICY:  # whose code is part of the controller
        names["algorithm.name"] = checkpoint.config().algorithm.name
    tested = {
        "weights": fingerprint(checkpoint),
        "controller": interface(checkpoint.task),
        "sources": record_sources(names),
        "task": task,
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "checkpoint": str(checkpoint.path),
        "policy": tested["weights"],
        "overrides": candidate.changes,
        "tested": json.loads(json.dumps(tested, default=str), parse_constant=str),
    }
