"""The two checkpoints of `fit`."""

import copy
import logging
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import nn

from epi_lightning._distributed import gather, mean_over_ranks
from epi_lightning._errors import EpiError
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._system import System
from epi_lightning.training.callbacks._history import evaluation_metrics
from epi_lightning.training.callbacks._iterations import Iterations
from epi_lightning.training.callbacks._schedule import (
    final_episodes,
    is_on_schedule,
    quick_episodes,
)
from epi_lightning.training.callbacks._trainer_internals import callbacks_of, saved_policy
from epi_lightning.training.collection._rollouts import validation_metrics

log = logging.getLogger("epi_lightning")

Standing = list[float]  # violation rate, then cost: less is better

_LATE = 0.8  # share of a run after which candidates are worth many episodes
_BAD_LUCK = 2  # violating episodes by which a quick evaluation may wrong a good policy
_CONFIRMATION = 1  # tells these episodes from the quick evaluations'


class BestPolicy:
    """The safest policy so far, then the cheapest.

    A few episodes cannot tell a rate of 0 from 3%. So, unless their number was set, a late
    candidate and the policy that it would replace are compared on many more.
    """

    def __init__(self, config: RunConfig, system: System) -> None:
        self._config, self._system = config, system
        self.quick: Standing | None = None
        self.confirmed: Standing | None = None
        self.weights: dict[str, torch.Tensor] | None = None

    def accepts(self, trainer: Trainer, policy: nn.Module, quick: Standing) -> bool:
        config, confirmed = self._config, None
        model: Any = trainer.lightning_module
        late = model.progress > _LATE or self.confirmed
        if self.quick is None:
            better = True
        elif config.evaluation.episodes or not late:
            better = quick < self.quick
        elif self._is_hopeless(quick, self.quick):
            better = False
        else:
            if self.confirmed is None and self.weights is not None:
                held = copy.deepcopy(policy)
                held.load_state_dict(self.weights)
                self.confirmed = self._confirm(trainer, held)
            confirmed = self._confirm(trainer, policy)
            better = confirmed < (self.confirmed or self.quick)
        if better:
            self.quick, self.confirmed = quick, confirmed
            self.weights = copy.deepcopy(policy.state_dict())
        return better

    def _is_hopeless(self, quick: Standing, held: Standing) -> bool:
        if self.confirmed and self.confirmed[0] == 0:
            return quick >= held
        return quick[0] > held[0] + _BAD_LUCK / quick_episodes(self._config)

    def _confirm(self, trainer: Trainer, policy: nn.Module) -> Standing:
        config = self._config
        final = final_episodes(config, trainer.datamodule.task)  # type: ignore[attr-defined]
        episodes = max(quick_episodes(config), final // (2 * trainer.world_size))
        entropy = trainer.global_rank, config.seed, _CONFIRMATION
        metrics = validation_metrics(self._system, policy, episodes, *entropy)
        own = torch.tensor([metrics["violation_rate"], metrics["cost"]], dtype=torch.float64)
        return mean_over_ranks(own.to(trainer.strategy.root_device)).nan_to_num(torch.inf).tolist()


class RunCheckpoints(Checkpoint):
    """Keeps `last.ckpt` fresh, and `best.ckpt` at the best policy."""

    def __init__(self, folder: Path, seconds: float, best: BestPolicy) -> None:
        self._folder, self._seconds, self._best = folder, seconds, best
        self._due = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._iterations = callbacks_of(trainer, Iterations)[0]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Otherwise an evaluation may follow, which a resumed run must not lack.
        if not trainer.enable_validation:
            self._save_last_if_due(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking:
            return
        if is_on_schedule(trainer) and (metrics := evaluation_metrics(trainer)):
            standing = [metrics["violation_rate"], metrics["cost"]]
            if self._best.accepts(trainer, saved_policy(trainer), standing):
                self._save_and_go_on(trainer, "best")
        self._save_last_if_due(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # The run's end, but before a weight average replaces the weights that resuming needs.
        trainer.save_checkpoint(self._folder / "last.ckpt", weights_only=False)

    def _save_last_if_due(self, trainer: Trainer) -> None:
        # Saving is collective, and this clock is the same on every rank.
        now = self._iterations.counts.wall_seconds
        if now >= self._due:
            self._due = now + self._seconds
            self._save_and_go_on(trainer, "last")

    def _save_and_go_on(self, trainer: Trainer, name: str) -> None:
        try:
            trainer.save_checkpoint(self._folder / f"{name}.ckpt", weights_only=False)
        except EpiError as error:
            trainer.strategy.barrier()  # at which the ranks that write nothing are waiting
            log.warning("%s. Training goes on, and the last good checkpoint stands.", error)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint.setdefault("run", {})["best"] = self._best.quick
        checkpoint["best"] = {"confirmed": self._best.confirmed, "weights": self._best.weights}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        if gather((self._folder / "best.ckpt").exists())[0]:  # a new folder needs its own
            best, stored = self._best, checkpoint.get("best", {})
            best.quick = checkpoint["run"].get("best")
            best.confirmed, best.weights = stored.get("confirmed"), stored.get("weights")
