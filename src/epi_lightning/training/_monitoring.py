"""Callbacks that show a run: TensorBoard and the progress bar. Rank 0 alone runs them."""

import contextlib
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from epi_lightning.training._state import RunState
from epi_lightning.training._supervision import Bookkeeper

log = logging.getLogger("epi_lightning")

_FIGURES = 10  # in a run; each costs as much as an iteration


def draw_episode(series: dict[str, list[Any]], z_axes: Axes, branch_axes: Axes) -> None:
    """z* and each constraint's active branch, along one episode."""
    time, branch = np.array(series["time"]), np.array(series["branch"]).T
    z_axes.plot(time, series["z"], marker=".", color="tab:blue")
    z_axes.set_ylabel("z*")
    edges = np.append(time, time[-1] + (np.diff(time).mean() if len(time) > 1 else 1.0))
    rows = np.arange(len(branch) + 1) + 0.5
    branch_axes.pcolormesh(edges, rows, branch, cmap="coolwarm", vmin=-0.3, vmax=1.1)
    shared = len(branch) == 1
    ticks = range(1, len(branch) + 1, 1 + len(branch) // 6)
    branch_axes.set_yticks(ticks, ["team"] if shared else [f"agent {i}" for i in ticks])
    branch_axes.set_xlabel("time (s). Active branch: return blue, constraint red")


class TensorBoard(Callback):
    """Scalars and the z* figure, against environment steps."""

    def __init__(
        self, folder: Path, state: RunState, books: Bookkeeper, iterations: int, every: int
    ) -> None:
        self._folder, self._state, self._books = folder, state, books
        self._iterations, self._every = iterations, every
        self._writer: SummaryWriter | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Hides whatever a killed run logged after the checkpoint that this one resumes.
        purge = self._state.frames + 1 if self._state.frames else None
        self._writer = SummaryWriter(str(self._folder), purge_step=purge, flush_secs=10)

    def on_train_batch_end(self, *_: Any) -> None:
        try:
            if self._writer is not None:
                self._write(self._writer)
        except OSError as error:
            self._writer = None
            log.warning("TensorBoard logging has stopped: %s", error.strerror)

    def _write(self, writer: SummaryWriter) -> None:
        state, books = self._state, self._books
        for tag, value in books.scalars.items():
            if state.iteration % self._every == 0 or tag.startswith("evaluation/"):
                writer.add_scalar(tag, value, state.frames)
        spacing = max(10, self._iterations // _FIGURES)
        if books.series and (state.iteration % spacing == 0 or state.iteration == self._iterations):
            figure = Figure(figsize=(6, 3.6), dpi=90)
            z_axes, branch_axes = figure.subplots(2, sharex=True, height_ratios=(2, 1))
            figure.subplots_adjust(left=0.14, right=0.97, bottom=0.14, top=0.92, hspace=0.08)
            draw_episode(books.series, z_axes, branch_axes)
            z_axes.set_title(f"Iteration {state.iteration}")
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            image = np.asarray(canvas.buffer_rgba())[..., :3]
            writer.add_image("z/trajectory", image, state.frames, dataformats="HWC")

    def close(self) -> None:
        if self._writer is not None:
            with contextlib.suppress(OSError):
                self._writer.close()


class Progress(Callback):
    def __init__(self, state: RunState, iterations: int) -> None:
        self._state, self._iterations = state, iterations
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._bar = tqdm(
            total=self._iterations,
            initial=self._state.iteration,
            mininterval=0.2 if sys.stderr.isatty() else 10.0,
            dynamic_ncols=True,
            bar_format="{percentage:3.0f}%|{bar}| {n}/{total}, {remaining} left{postfix}",
        )

    def on_train_batch_end(self, *_: Any) -> None:
        assert self._bar is not None
        if self._state.history:
            latest = self._state.history[-1]
            shown = f"cost {latest['cost']:.4g}, violations {latest['violation_rate']:.0%}"
            self._bar.set_postfix_str(shown, refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
