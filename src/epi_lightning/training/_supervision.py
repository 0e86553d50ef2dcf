"""Callbacks that count, evaluate, save and stop. Every rank runs them, in this order."""

import logging
import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from epi_lightning._distributed import gather, max_over_ranks, sum_over_ranks
from epi_lightning._errors import EpiError
from epi_lightning.algorithms._base import Algorithm
from epi_lightning.config._run import RunConfig
from epi_lightning.envs._episodes import record_episodes
from epi_lightning.envs._metrics import VALIDATION, summarise
from epi_lightning.envs._system import System
from epi_lightning.training._checkpoint import save, snapshot
from epi_lightning.training._state import RunState

log = logging.getLogger("epi_lightning")

_CLIPPED_WARNING = 0.2  # share of z* at a bound of its range
_EVALUATIONS = 15
_SERIES_POINTS = 200


class Bookkeeper(Callback):
    """Advances the run's state, and reduces the step's diagnostics into `scalars` and `series`."""

    def __init__(self, config: RunConfig, state: RunState) -> None:
        self._config, self._state = config, state
        self.scalars: dict[str, float] = {}
        self.series: dict[str, list[Any]] = {}
        self._warned_of_clipping = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        state, diagnostics = self._state, dict(outputs)
        fault = diagnostics.pop("fault", None) or module.descent.fault
        episode = {k: diagnostics.pop(k) for k in list(diagnostics) if k.startswith("episode/")}
        if episode:
            steps = min(int(batch["next", "done"][0].flatten().int().argmax()) + 1, _SERIES_POINTS)
            dt = batch["dt"][0, :steps, 0]
            self.series = {"time": (dt.cumsum(0) - dt).tolist()}
            self.series |= {
                k.removeprefix("episode/"): v[:steps, 0].tolist() for k, v in episode.items()
            }

        wall, cpu = time.perf_counter(), time.process_time()
        own = [
            batch.numel(),
            batch["next", "unstable"].sum(),
            cpu - self._cpu,
            *diagnostics.values(),
        ]
        totals = torch.tensor(list(map(float, own)), dtype=torch.float64, device=module.device)
        frames, unstable, cpu_seconds, *sums = sum_over_ranks(totals).tolist()
        state.iteration += 1
        state.frames += int(frames)
        state.unstable_episodes += int(unstable)
        state.cpu_seconds += cpu_seconds
        state.wall_seconds += wall - self._wall
        self.scalars = {k: v / trainer.world_size for k, v in zip(diagnostics, sums, strict=True)}
        collecting = trainer.datamodule.rollouts.seconds  # type: ignore[attr-defined]
        self.scalars |= {
            "speed/steps_per_second": frames / (wall - self._wall),
            "speed/collecting_share": collecting / (wall - self._wall),
            "faults/unstable_episodes": state.unstable_episodes,
            "faults/skipped_iterations": state.skipped_iterations + bool(fault),
        }
        self._wall, self._cpu = wall, cpu
        self._count_fault(fault)
        self._warn_of_clipping()

    def _count_fault(self, quantity: str | None) -> None:
        state = self._state
        state.faults_in_a_row = state.faults_in_a_row + 1 if quantity else 0
        if quantity:
            state.skipped_iterations += 1
            found = f"the {quantity} was not finite in iteration {state.iteration}"
            if state.faults_in_a_row >= self._config.max_faults:
                raise EpiError(
                    f"{found}, the last of {state.faults_in_a_row} faulty iterations in a row. "
                    "No weight or checkpoint took it in. `check` tests a system of your own."
                )
            log.warning("%s, which was skipped", found)

    def _warn_of_clipping(self) -> None:
        clipped = self.scalars.get("z/clipped", 0.0)
        settled = self._state.iteration > max(10, self._config.iterations // 10)
        if settled and clipped > _CLIPPED_WARNING and not self._warned_of_clipping:
            self._warned_of_clipping = True
            log.warning(
                "z* was clipped in %.0f%% of states, where the wrong branch may be active: "
                "the return critic lies outside algorithm.z_min to algorithm.z_max",
                100 * clipped,
            )


class Validator(Callback):
    """Evaluates the deterministic policy at intervals, on other episodes in each rank."""

    def __init__(
        self, config: RunConfig, system: System, state: RunState, books: Bookkeeper
    ) -> None:
        self._config, self._system, self._state, self._books = config, system, state, books

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        config, state = self._config, self._state
        every = config.evaluation.every or math.ceil(config.iterations / _EVALUATIONS)
        if state.iteration % every and state.iteration not in (1, config.iterations):
            return
        record = record_episodes(
            self._system,
            lambda seen, dt: module.policy(seen.to(module.device), dt.to(module.device)),
            config.evaluation.episodes or 32,
            np.random.default_rng([VALIDATION, trainer.global_rank, config.seed]),
        )
        of_ranks = gather(summarise(self._system, record))
        metrics = {
            name: float(np.mean([each[name] for each in of_ranks]))
            for name, value in of_ranks[0].items()
            if isinstance(value, float)
        }
        if not all(map(math.isfinite, metrics.values())):
            log.warning("the evaluation was not finite in iteration %d", state.iteration)
            return
        row = {"iteration": state.iteration, "frames": state.frames, **metrics}
        for tag, value in self._books.scalars.items():
            if tag.startswith(("z/", "branch/", "safety/")) and math.isfinite(value):
                row[tag] = value
        state.history.append(row | ({"episode": self._books.series} if self._books.series else {}))
        self._books.scalars |= {f"evaluation/{name}": value for name, value in metrics.items()}


class Saver(Callback):
    """Keeps `last.ckpt` fresh, and `best.ckpt` at the safest evaluation, then the cheapest."""

    def __init__(self, config: RunConfig, state: RunState, folder: Path | None) -> None:
        self._config, self._state, self._folder = config, state, folder
        self._due = 0.0
        self._saved_iteration = -1

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        state, names = self._state, []
        if state.history and state.history[-1]["iteration"] == state.iteration:
            standing = [state.history[-1]["violation_rate"], state.history[-1]["cost"]]
            if state.best is None or standing < state.best:
                state.best = standing
                names.append("best")
        # Clocks differ between ranks, and saving is collective.
        if max_over_ranks(torch.tensor(int(time.monotonic() >= self._due), device=module.device)):
            self._due = time.monotonic() + self._config.checkpoint_seconds
            names.append("last")
        try:
            self._save(module, names)
        except EpiError as error:
            log.warning("%s. Training goes on, and the last good checkpoint stands.", error)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(module, ["last"])

    def _save(self, algorithm: Algorithm, names: list[str]) -> None:
        if names:
            contents = snapshot(self._config, algorithm, self._state)
            for name in names if self._folder else ():
                assert self._folder is not None
                save(contents, self._folder / "checkpoints" / f"{name}.ckpt")


class GracefulStop(Callback):
    """Ctrl-C or SIGTERM, to any rank, ends all ranks after the iteration."""

    def __init__(self) -> None:
        self.signal = 0
        self._received = 0
        self._previous: dict[int, Any] = {}

    def _note(self, number: int, frame: Any) -> None:
        if number == self._received == signal.SIGINT:
            raise KeyboardInterrupt
        self._received = number

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Replaces Lightning's handler of SIGTERM, which can hang under DDP.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.signal = int(max_over_ranks(torch.tensor(int(self._received), device=module.device)))
        trainer.should_stop |= bool(self.signal)

    def release(self) -> None:
        if signal.SIGINT in self._previous:
            signal.signal(signal.SIGINT, self._previous[signal.SIGINT])
