"""Makes Lightning's step an iteration: begins it, counts it, and logs what it returns."""

import logging
import signal
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Number
from typing import Any

import torch
from lightning import Callback, Trainer

from epi_lightning._distributed import gather, own_share, sum_over_ranks
from epi_lightning._errors import EpiError
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.training._rounds import progress, round_end
from epi_lightning.training.callbacks._schedule import scalars_are_read
from epi_lightning.training.callbacks._trainer_internals import resume_at, set_global_step, stop
from epi_lightning.training.collection._rollouts import iteration_seeds

log = logging.getLogger("epi_lightning")

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@dataclass
class Counts:
    """Over all ranks."""

    iteration: int = 0
    frames: int = 0  # environment steps
    skipped_iterations: int = 0
    repeated_iterations: int = 0  # of the schedule, while it waited or after it went back
    unstable_episodes: int = 0
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0

    @classmethod
    def stored_in(cls, checkpoint: Mapping[str, Any]) -> "Counts":
        return cls(**{field.name: checkpoint["run"][field.name] for field in fields(cls)})


def begin_iteration(config: RunConfig, algorithm: Algorithm, counts: Counts, rank: int) -> None:
    _, seed = iteration_seeds(config.seed, counts.iteration, rank)
    share = progress(config, counts.iteration, counts.repeated_iterations)
    algorithm.begin_iteration(share, seed, 1 / config.iterations)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Number) or (torch.is_tensor(value) and value.numel() == 1)


class Iterations(Callback):
    """It is a Trainer's first callback, so that the others find `global_step` and the metrics."""

    def __init__(self, config: RunConfig) -> None:
        self._config = config
        self.counts = Counts()
        self.last = config.iterations  # `fit` may go further
        self.own_signal = 0  # set it, on any rank, to end all ranks after the iteration
        self.signal = 0  # that ended them
        self._faults_in_a_row = 0

    def round_end(self, done: int) -> int:
        return round_end(self._config, done, self.counts.repeated_iterations)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self.counts = self.counts if trainer.global_step else Counts()
            self._faults_in_a_row = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        begin_iteration(self._config, pl_module, self.counts, trainer.global_rank)
        self._wall = self._idle_since = time.perf_counter()
        self._cpu = time.process_time()

    def on_train_batch_start(self, *_: Any) -> None:
        self._collecting = time.perf_counter() - self._idle_since

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit":
            frames = torch.tensor(self.counts.frames, dtype=torch.float64)
            pl_module.log("frames", frames.to(pl_module.device), sync_dist=True)
        self._idle_since = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        fault = outputs.get("fault") or pl_module.descent.fault
        own = {
            tag: value
            for tag, value in ({} if fault else outputs).items()
            if _is_scalar(value) and not tag.startswith("episode/")
        }
        scalars = self._count(trainer, batch, own, bool(fault))
        set_global_step(trainer, self.counts.iteration)
        self._note(fault)
        if self.signal or self.counts.iteration >= self.last:
            stop(trainer)
        if scalars_are_read(trainer):
            values = torch.tensor(list(scalars.values()), dtype=torch.float64).to(pl_module.device)
            pl_module.log_dict(
                dict(zip(scalars, values, strict=True)), on_step=True, on_epoch=False, batch_size=1
            )
        # Lightning fetches the next batch before any hook of the next step.
        begin_iteration(self._config, pl_module, self.counts, trainer.global_rank)
        if not fault:
            pl_module.between_iterations(batch)
        self._idle_since = time.perf_counter()

    def _count(
        self, trainer: Trainer, batch: Any, scalars: dict[str, Any], skipped: bool
    ) -> dict[str, float]:
        """The ranks' mean of `scalars`, and the run's own, all in one reduction."""
        counts, ranks = self.counts, trainer.world_size
        wall, cpu = time.perf_counter(), time.process_time()
        own = [batch.numel(), batch["next", "unstable"].sum(), cpu - self._cpu, wall - self._wall]
        own += [self._collecting, *(self.own_signal == number for number in STOP_SIGNALS)]
        own += scalars.values()
        self._wall, self._cpu = wall, cpu
        with torch.no_grad():
            totals = torch.tensor(list(map(float, own)), dtype=torch.float64)
        reduced = sum_over_ranks(totals.to(trainer.strategy.root_device)).tolist()
        frames, unstable, cpu_seconds, seconds, collecting, interrupted, terminated, *sums = reduced
        self.signal = int(signal.SIGTERM if terminated else signal.SIGINT if interrupted else 0)
        counts.iteration += 1
        counts.frames += int(frames)
        counts.skipped_iterations += skipped
        counts.unstable_episodes += int(unstable)
        counts.cpu_seconds += cpu_seconds
        counts.wall_seconds += seconds / ranks
        return {tag: total / ranks for tag, total in zip(scalars, sums, strict=True)} | {
            "frames": counts.frames,
            "speed/wall_seconds": counts.wall_seconds,
            "speed/steps_per_second": frames * ranks / seconds,
            "speed/collecting_share": collecting / seconds,
            "faults/unstable_episodes": counts.unstable_episodes,
            "faults/skipped_iterations": counts.skipped_iterations,
        }

    def _note(self, fault: str | None) -> None:
        self._faults_in_a_row = self._faults_in_a_row + 1 if fault else 0
        if fault:
            found = f"the {fault} was not finite in iteration {self.counts.iteration}"
            if self._faults_in_a_row >= self._config.max_faults:
                raise EpiError(
                    f"{found}, the last of {self._faults_in_a_row} faulty iterations in a row. "
                    "No weight or checkpoint took it in. `check` tests a system of your own."
                )
            log.warning("%s, which was skipped", found)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint.setdefault("run", {}).update(asdict(self.counts))
        checkpoint["replay"] = gather(pl_module.replay.dump()) if pl_module.replay else []

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if trainer.state.fn != "fit":
            return
        self.counts = Counts.stored_in(checkpoint)
        resume_at(trainer, self.counts.iteration)
        if pl_module.replay:
            pl_module.replay.restore(own_share(checkpoint["replay"]))
