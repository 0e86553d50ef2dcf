"""What shows a run: TensorBoard's logger, the progress bar, and the picture of an episode."""

import contextlib
import logging
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.axes import Axes
from tqdm import tqdm

from epi_lightning.formats._checkpoints import constraint_names

log = logging.getLogger("epi_lightning")

_LONGEST = 12  # characters of a name beside an axis


def draw_episode(
    series: dict[str, list[Any]], constraints: Sequence[str], z_axes: Axes, branch_axes: Axes
) -> None:
    """z* and each constraint's active branch, along one episode."""
    time, branch = np.array(series["time"]), np.array(series["branch"]).T
    z_axes.plot(time, series["z"], marker=".", color="tab:blue")
    z_axes.set_ylabel("z*")
    edges = np.append(time, time[-1] + (np.diff(time).mean() if len(time) > 1 else 1.0))
    rows = np.arange(len(branch) + 1) + 0.5
    branch_axes.pcolormesh(edges, rows, branch, cmap="coolwarm", vmin=-0.3, vmax=1.1)
    names, stride = constraint_names(constraints, len(branch)), 1 + len(branch) // 6
    labels = [name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…" for name in names]
    branch_axes.set_yticks(range(1, len(branch) + 1, stride), labels[::stride], parse_math=False)
    branch_axes.set_xlabel("time (s). Active branch: return blue, constraint red")


class FramesBoard(TensorBoardLogger):
    """TensorBoard in the run's own folder, against environment steps."""

    def __init__(self, folder: Path, frames: int) -> None:
        # Purging hides whatever a killed run logged after the checkpoint that this one resumes.
        super().__init__(folder, "", "", purge_step=frames + 1 if frames else None, flush_secs=10)
        self._frames, self._failed = frames, False

    @property
    def log_dir(self) -> str:
        return self.save_dir  # as it is: the parent class would expand a "$" in it

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._frames = int(metrics.get("frames", self._frames))
        try:
            for tag, value in metrics.items():
                if tag not in ("frames", "epoch") and not self._failed:
                    self.experiment.add_scalar(tag, value, self._frames)
        except OSError as error:
            self._failed = True
            log.warning("TensorBoard logging has stopped: %s", error.strerror)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """config.yaml lies beside it."""

    def save(self) -> None:
        """There is no hparams.yaml to write."""

    def finalize(self, status: str) -> None:
        with contextlib.suppress(OSError):
            super().finalize(status)


class Progress(Callback):
    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._round_end = trainer.datamodule.iterations.round_end  # type: ignore[attr-defined]
        self._bar = tqdm(
            total=self._round_end(trainer.global_step + 1),
            initial=trainer.global_step,
            disable=not trainer.is_global_zero,
            mininterval=0.2 if sys.stderr.isatty() else 10.0,
            dynamic_ncols=True,
            bar_format="{percentage:3.0f}%|{bar}| {n}/{total}, {remaining} left{postfix}",
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        assert self._bar is not None
        self._bar.total = self._round_end(trainer.global_step)
        self._bar.update()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            metrics = trainer.callback_metrics
            cost, rate = metrics["evaluation/cost"], metrics["evaluation/violation_rate"]
            bound = metrics.get("risk/bound")
            safety = f"violations {rate:.0%}" if bound is None else f"risk under {bound:.1e}"
            self._bar.set_postfix_str(f"cost {cost:.4g}, {safety}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
