"""All that a run needs of a Trainer for which Lightning has no public setting."""

from functools import partial
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn
from torch.nn.parallel import DistributedDataParallel

_STEP_HOOKS = ("backward", "on_before_backward", "on_after_backward", "on_before_optimizer_step")


def callbacks_of(trainer: Trainer, kind: Any = Callback) -> list[Any]:
    return [it for it in trainer.callbacks if isinstance(it, kind)]  # type: ignore[attr-defined]


def set_global_step(trainer: Trainer, iteration: int) -> None:
    """Lightning counts optimiser steps, of which an iteration takes dozens."""
    steps = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total
    steps.ready = steps.completed = iteration


def resume_at(trainer: Trainer, iteration: int) -> None:
    set_global_step(trainer, iteration)
    loop = trainer.fit_loop.epoch_loop
    loop._batches_that_stepped = iteration  # the loggers' step
    counts = "ready", "started", "processed", "completed"
    loop.batch_progress.total.load_state_dict(dict.fromkeys(counts, iteration))


def stop(trainer: Trainer) -> None:
    trainer.should_stop, loop = True, trainer.fit_loop
    loop.min_epochs = loop.epoch_loop.min_steps = None  # no batch is left to reach them


def average_parameters_alone(trainer: Trainer) -> None:
    """Buffers hold flags, counts and extremes, which have no mean. They keep their latest value."""
    for averager in callbacks_of(trainer, WeightAveraging):
        averager._use_buffers = False


def saved_policy(trainer: Trainer) -> nn.Module:
    """The policy that a checkpoint would hold now."""
    models = [it._average_model for it in callbacks_of(trainer, WeightAveraging)]
    last: Any = [trainer.lightning_module, *(it.module for it in models if it)][-1]
    return last.policy


class StepHooks(Callback):
    """Takes gradient steps through Lightning's hooks, if any is in use. They cost 3% of a run."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        descent = pl_module.descent
        self._plain = descent.backward, descent.apply
        owners = [(pl_module, LightningModule), *((it, Callback) for it in callbacks_of(trainer))]
        if not isinstance(trainer.profiler, PassThroughProfiler) or any(  # type: ignore[attr-defined]
            hasattr(parent, hook) and is_overridden(hook, owner, parent)
            for owner, parent in owners
            for hook in _STEP_HOOKS
        ):
            descent.apply = partial(trainer.strategy.optimizer_step, closure=lambda: None)
            if not isinstance(trainer.model, DistributedDataParallel):  # whose reducer would wake
                descent.backward = pl_module.manual_backward

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.descent.backward, pl_module.descent.apply = self._plain
