"""When a run is evaluated, and on how many episodes."""

import math
import sys
from collections.abc import Callable
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from epi_lightning._problem import Problem
from epi_lightning.config._validate import transition_bytes
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._teams import TeamConfig, usual_episodes
from epi_lightning.training.callbacks._trainer_internals import callbacks_of

_EVALUATIONS = 15  # in a run
_QUICK_EPISODES, _FEWEST_QUICK, _QUICK_STEPS = 32, 8, 2000
# 1,000 episodes miss a violation rate of 0.5% once in 150 times.
_FEWEST_COSTLY, _FEWEST_CHEAP, _MOST = 100, 1000, 2000
_RECORD_BYTES = 2**28


def quick_episodes(config: RunConfig) -> int:
    if isinstance(config.task, TeamConfig):
        return config.evaluation.episodes or math.ceil(usual_episodes(config.task) / 10)
    usual = _QUICK_EPISODES
    if config.task.name == "environment":  # stepped one by one
        usual = min(usual, max(_FEWEST_QUICK, _QUICK_STEPS // config.task.clock.episode_steps))
    return config.evaluation.episodes or usual


def final_episodes(config: RunConfig, problem: Problem) -> int:
    """From the settings and not from a timer, so that the same run gives the same summary."""
    task = config.task
    if config.evaluation.final_episodes:
        return config.evaluation.final_episodes
    if isinstance(task, TeamConfig):
        return usual_episodes(task)
    if task.name == "environment":  # stepped one by one, and often far longer than in training
        return _FEWEST_COSTLY
    fewest = _FEWEST_COSTLY if problem.contacts else _FEWEST_CHEAP
    wanted = min(_MOST, max(fewest, config.iterations * config.episodes // 10))
    fitting = _RECORD_BYTES // (task.clock.episode_steps * transition_bytes(task))
    return max(_FEWEST_COSTLY, min(wanted, fitting))


class EvaluationSchedule(Callback):
    """Validates after the first iteration, the last, and every `evaluation.every`.

    A `ModelCheckpoint` saves only after a validation, so it gets one more wherever an epoch or the
    Trainer stops. A Trainer that was given a `val_check_interval` keeps it, counted in iterations.
    """

    def __init__(self, config: RunConfig, round_end: Callable[[int], int]) -> None:
        self._config, self._round_end = config, round_end
        self._given: dict[str, Any] = {}
        self._is_ours = False
        self.is_due = True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit" or not trainer.limit_val_batches:
            return
        names = "val_check_interval", "check_val_every_n_epoch", "limit_val_batches"
        self._given = {name: getattr(trainer, name) for name in names if hasattr(trainer, name)}
        interval = self._given.get("val_check_interval")  # it has none if it was given a time
        self._is_ours = isinstance(interval, float) and interval == 1
        trainer.check_val_every_n_epoch = None  # the whole run is one epoch
        if self._is_ours:
            trainer.val_check_interval = 1

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if self._is_ours:
            config, iteration = self._config, trainer.global_step + 1
            every = config.evaluation.every or math.ceil(config.iterations / _EVALUATIONS)
            is_an_end = iteration in (1, trainer.max_steps, self._round_end(iteration))
            self.is_due = iteration % every == 0 or is_an_end
            saves = any(isinstance(it, ModelCheckpoint) for it in trainer.checkpoint_callbacks)
            # Lightning validates at each `val_check_batch`, and whenever it is told to stop.
            now = self.is_due or trainer.is_last_batch
            trainer.val_check_batch = 1 if now else sys.maxsize
            allowed = self.is_due or saves
            trainer.limit_val_batches = self._given["limit_val_batches"] if allowed else 0

    def teardown(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for name, value in self._given.items():
            setattr(trainer, name, value)
        self._given, self._is_ours, self.is_due = {}, False, True

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self.teardown(trainer)


def is_on_schedule(trainer: Trainer) -> bool:
    """Whether an unbroken run would validate now. A resumed run must show no other validation."""
    return all(it.is_due for it in callbacks_of(trainer, EvaluationSchedule))


def scalars_are_read(trainer: Trainer) -> bool:
    """Whether anyone would see this iteration's. Logging them takes a tenth of a small plant's."""
    modules = (type(it).__module__ for it in callbacks_of(trainer))
    others = any(not it.startswith("epi_lightning.") for it in modules)
    due = trainer.global_step % max(1, trainer.log_every_n_steps) == 0  # type: ignore[attr-defined]
    return others or due or trainer.should_stop or is_on_schedule(trainer)
