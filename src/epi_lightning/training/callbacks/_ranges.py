"""Keeps the least and the greatest of each input that the policy was trained on."""

from typing import Any

import torch
from lightning import Callback, Trainer

from epi_lightning._distributed import gather
from epi_lightning.networks._ranges import Ranges


class VisitedRanges(Callback):
    """At starts, and wherever the constraints held: an untrained policy's runaways do not count."""

    def __init__(self) -> None:
        self._ends: list[dict[str, torch.Tensor]] = []  # one `Ranges`, once there is any

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        observation, dt = batch["observation"], batch["dt"][..., 0]
        kept = (batch["constraint_at_end"] <= 0).all(-1) | (batch["step"][..., 0] == 0)
        kept &= observation.isfinite().flatten(2).all(-1)
        if kept.any():
            seen = {"observation": observation[kept].cpu(), "dt": dt.flatten().cpu()}
            self._ends = [_joined([*self._ends, seen])]

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if parts := [part for ends in gather(self._ends) for part in ends]:
            checkpoint["ranges"] = _joined(parts)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        self._ends = [checkpoint["ranges"]] if "ranges" in checkpoint else []


def _joined(parts: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    return Ranges.of(*(torch.cat([it[name] for it in parts]) for name in Ranges._fields))._asdict()
