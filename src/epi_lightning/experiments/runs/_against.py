"""A policy and a controller on the same episodes."""

import logging
from typing import Any

import numpy as np
from torch import nn

from epi_lightning._errors import EpiError
from epi_lightning._files import write_json
from epi_lightning.experiments.runs._statistics import mean_and_half_width
from epi_lightning.systems.controllers._controller import InService, UserController
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.kernel._simulate import compiled
from epi_lightning.training._evaluate import measured
from epi_lightning.training._traces import Traces, write_traces
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint, result_name

log = logging.getLogger("epi_lightning")

FORMAT, VERSION, FOLDER = "epi_lightning.against", 1, "against"
SIDES = "policy", "controller"
_DRAWN = 4  # episodes


def compare(
    system: System, policy: nn.Module, record: Record, name: str, seed: int
) -> tuple[dict[str, Any], Record]:
    """`record` is the policy's. The same episodes make the difference's interval a narrow one."""
    rival = InService(UserController(name, system))
    rival.stepwise = bool(compiled(system, policy))  # each simulator draws its noise in its own way
    metrics, theirs = measured(system, rival, len(record.cost), seed)
    mean, reach = mean_and_half_width((record.cost - theirs.cost).tolist())
    ours, others = (it.violated.any(0) for it in (record, theirs))
    counts = {"policy": ours, "controller": others, "both": ours & others}
    return {
        "controller": rival.controller.label,
        "seed": seed,
        "metrics": metrics,
        "cost_difference": mean,
        "cost_difference_interval": None if reach is None else [mean - reach, mean + reach],
        "violating": {side: int(it.sum()) for side, it in counts.items()},
    }, theirs


def save(
    result: dict[str, Any],
    opened: Checkpoint,
    changes: dict[str, Any],
    system: System,
    records: tuple[Record, Record],
) -> str | None:
    """With a few of the episodes for `report`, violating ones first. None if it is unwritable."""
    stem = opened.home / FOLDER / f"{result_name(opened, changes)}-{result['controller']}"
    origin = {"checkpoint": str(opened.path), "policy": fingerprint(opened), "overrides": changes}
    violated = np.any([it.violated.any(0) for it in records], 0)
    try:
        for side, record in zip(SIDES, records, strict=True):
            write_traces(stem / side, Traces.sample(system, record, violated, _DRAWN), 0)
        file = stem.with_name(f"{stem.name}.json")
        write_json(file, {"format": FORMAT, "version": VERSION} | origin | result)
    except EpiError as error:
        log.warning("%s. The comparison is not stored.", error)
        return None
    return str(file)


def sentences(result: dict[str, Any]) -> list[str]:
    name, theirs, counts = result["controller"], result["metrics"], result["violating"]
    difference, interval = result["cost_difference"], result["cost_difference_interval"]
    said = [
        f"On the same {theirs['episodes']:,} episodes the policy costs "
        f"{theirs['cost'] + difference:.5g}, and {name} costs {theirs['cost']:.5g}."
    ]
    if interval:
        low, high = interval
        verdict = "cheaper" if high < 0 else "dearer" if low > 0 else "not shown to differ"
        said.append(
            f"The difference is {difference:.4g} (95% interval {low:.4g} to {high:.4g}), so the "
            f"policy is {verdict}."
        )
    said.append(
        f"The policy violates in {counts['policy']:,} of them, {name} in "
        f"{counts['controller']:,}, and both in {counts['both']:,}."
    )
    return said
