"""The public callbacks. With an algorithm that has no z*, they do nothing."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from epi_lightning._errors import ConfigError
from epi_lightning.formats._checkpoints import constraint_names
from epi_lightning.training.callbacks._history import episode_series
from epi_lightning.training.callbacks._monitoring import FramesBoard, draw_episode
from epi_lightning.training.callbacks._schedule import scalars_are_read

log = logging.getLogger("epi_lightning")

_CLIPPED_WARNING = 0.2  # share of z* at a bound of its range
_FIGURES = 4  # in a run; each costs as much as a few iterations
_TAG = "z/trajectory"


class ActiveBranch(Callback):
    """Logs `active/NAME`: the share of rank 0's states in which that constraint's branch is active.

    `shares` holds the latest. It warns, once, if a clipped z* may be choosing the wrong branch.
    """

    def __init__(self) -> None:
        self.shares: dict[str, float] = {}
        self._warned = False

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if "episode/branch" not in outputs:
            return
        shares = outputs["episode/branch"].mean((0, 1))
        names = constraint_names(pl_module.task.constraint_names, len(shares))
        self.shares = dict(zip(names, shares.tolist(), strict=True))
        if scalars_are_read(trainer):
            active = {f"active/{name}": share for name, share in self.shares.items()}
            pl_module.log_dict(active, batch_size=1)
        clipped = float(outputs.get("z/clipped", 0.0))
        settled = trainer.global_step > 10 and pl_module.progress > 0.1
        if settled and clipped > _CLIPPED_WARNING and not self._warned:
            self._warned = True
            log.warning(
                "z* was clipped in %.0f%% of states, where the wrong branch may be active: "
                "the return critic lies outside algorithm.z_min to algorithm.z_max",
                100 * clipped,
            )


class ZTrajectory(Callback):
    """Draws z* and the active branch along one episode, every `every` iterations and at the end.

    By default that is four times a run. A logger that takes no images gets PNG files in its folder.
    `series` holds the latest "time", "z" and "branch".
    """

    def __init__(self, every: int | None = None) -> None:
        if every is not None and every < 1:
            raise ConfigError(f"ZTrajectory's every must be 1 or more, not {every}")
        self._every = every
        self._undrawn: tuple[Any, Any] | None = None
        self.series: dict[str, list[Any]] = {}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_global_zero and {"episode/z", "episode/branch"} <= outputs.keys():
            self._undrawn = outputs, batch
            iterations = trainer.datamodule.config.iterations  # type: ignore[attr-defined]
            if trainer.global_step % (self._every or max(10, iterations // _FIGURES)) == 0:
                self._draw(trainer, pl_module.task.constraint_names)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._draw(trainer, pl_module.task.constraint_names)

    def _draw(self, trainer: Trainer, constraints: Sequence[str]) -> None:
        if self._undrawn is None:
            return
        self.series, self._undrawn = episode_series(*self._undrawn), None
        if not trainer.loggers:
            return
        figure = Figure(figsize=(6, 3.6), dpi=90)
        z_axes, branch_axes = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        figure.subplots_adjust(left=0.2, right=0.97, bottom=0.14, top=0.92, hspace=0.08)
        draw_episode(self.series, constraints, z_axes, branch_axes)
        z_axes.set_title(f"Iteration {trainer.global_step}")
        canvas = FigureCanvasAgg(figure)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # in a constraint's name
            canvas.draw()
        for logger in trainer.loggers:
            try:
                _log_image(trainer, logger, np.array(canvas.buffer_rgba())[..., :3].copy())
            except OSError as error:
                log.warning("the picture of z* was not saved: %s", error.strerror)


def _log_image(trainer: Trainer, logger: Logger, image: np.ndarray) -> None:
    name = f"z_trajectory/{trainer.global_step:06d}.png"
    step = trainer.global_step - 1  # Lightning logs a step's scalars under its index
    if isinstance(logger, TensorBoardLogger):
        frames = trainer.datamodule.iterations.counts.frames  # type: ignore[attr-defined]
        step = frames if isinstance(logger, FramesBoard) else step
        logger.experiment.add_image(_TAG, image, step, dataformats="HWC")
    elif isinstance(logger, MLFlowLogger):
        logger.experiment.log_image(logger.run_id, image, name)
    elif hasattr(logger, "log_image"):
        logger.log_image(key=_TAG, images=[image], step=step)
    else:
        path = Path(logger.log_dir or logger.save_dir or trainer.default_root_dir, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        imsave(path, image)
