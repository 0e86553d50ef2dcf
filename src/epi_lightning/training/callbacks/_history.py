"""A row for each evaluation of a run, which summaries and reports show."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from lightning import Callback, Trainer

from epi_lightning.training.callbacks._schedule import is_on_schedule

log = logging.getLogger("epi_lightning")

_SERIES_POINTS = 200


def episode_series(outputs: Mapping[str, Any], batch: Any) -> dict[str, list[Any]]:
    """A step's "episode/" series along its batch's first episode, with their "time"."""
    series = {k.removeprefix("episode/"): v for k, v in outputs.items() if k.startswith("episode/")}
    if not series:
        return {}
    steps = min(int(batch["next", "done"][0].flatten().int().argmax()) + 1, _SERIES_POINTS)
    dt = batch["dt"][0, :steps, 0].cpu()  # CUDA has no deterministic cumsum
    return {"time": (dt.cumsum(0) - dt).tolist()} | {
        name: values[:steps, 0].tolist() for name, values in series.items()
    }


def evaluation_metrics(trainer: Trainer) -> dict[str, float]:
    """Of the validation that has just ended. Empty if it was no part of training, or not finite."""
    if trainer.sanity_checking or trainer.state.fn != "fit":
        return {}
    metrics = {
        tag.removeprefix("evaluation/"): float(value)
        for tag, value in trainer.callback_metrics.items()
        if tag.startswith("evaluation/")
    }
    return metrics if all(map(math.isfinite, metrics.values())) else {}


class History(Callback):
    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self._step: tuple[Mapping[str, Any], Any] | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit" and not trainer.global_step:
            self.rows = []

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._step = outputs, batch

    def on_train_end(self, *_: Any) -> None:
        self._step = None

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._step is None or not is_on_schedule(trainer):
            return
        if not (metrics := evaluation_metrics(trainer)):
            log.warning("the evaluation was not finite in iteration %d", trainer.global_step)
            return
        logged = trainer.callback_metrics
        row: dict[str, Any] = {"iteration": trainer.global_step, "frames": int(logged["frames"])}
        row |= metrics
        for tag in filter(logged.__contains__, self._step[0]):
            if tag.startswith(("z/", "branch/", "safety/")) and logged[tag].isfinite():
                row[tag] = float(logged[tag])
        series = episode_series(*self._step)
        self.rows.append(row | ({"episode": series} if series else {}))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint.setdefault("run", {})["history"] = list(self.rows)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if trainer.state.fn == "fit":
            self.rows = list(checkpoint["run"]["history"])
