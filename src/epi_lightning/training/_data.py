"""The LightningDataModule, which also fits any Trainer out for a run."""

import copy
import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from torch import Tensor

from epi_lightning._distributed import gather, own_share
from epi_lightning._errors import ConfigError
from epi_lightning.algorithms._registry import algorithm_class, algorithm_name
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._terms import LateTerms
from epi_lightning.config._machine import available_cores
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._system import System
from epi_lightning.training._own_system import OwnSystem
from epi_lightning.training.callbacks._history import History
from epi_lightning.training.callbacks._iterations import Iterations
from epi_lightning.training.callbacks._ranges import VisitedRanges
from epi_lightning.training.callbacks._schedule import EvaluationSchedule, quick_episodes
from epi_lightning.training.callbacks._trainer_internals import StepHooks, average_parameters_alone
from epi_lightning.training.checkpoints._io import RunCheckpointIO
from epi_lightning.training.collection._rollouts import Evaluation, Rollouts
from epi_lightning.training.collection._takeovers import GuardRollouts
from epi_lightning.training.collection._team_rollouts import rollouts_class

log = logging.getLogger("epi_lightning")

_SIZES = ("state_dim", "observation_dim", "action_sizes", "constraints")
# A model would train, and be stored, with its own. The earliest checkpoints do not say theirs.
_CONTROLS = ("control_low", "control_high", "action_rates", "announced", "final_constraints")


def _require_doubles(trainer: Trainer) -> None:
    if trainer.precision != "32-true":
        raise ConfigError(f"the Trainer's precision must be 32-true, not {trainer.precision}")
    if trainer.strategy.root_device.type == "mps":
        log.warning("training on the CPU: running statistics are float64, which MPS lacks")
        trainer.strategy.accelerator = CPUAccelerator()
        trainer.strategy._root_device = torch.device("cpu")  # type: ignore[attr-defined]


@dataclass
class _IterationsLeft:
    """Each epoch goes on from where the last one ended."""

    trainer: Trainer
    last: int

    def __len__(self) -> int:
        return max(0, self.last - self.trainer.global_step)

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.trainer.global_step, self.last))


class RolloutData(LightningDataModule):
    """Episodes of a task, under the policy of whichever model the Trainer holds."""

    trainer: Trainer

    def __init__(self, config: RunConfig, own: OwnSystem) -> None:
        super().__init__()
        self.save_hyperparameters(asdict(config))
        self.config, self.own, self.task = config, own, problem_of(own.system)
        self._built_class = algorithm_class(config.algorithm.name, self.task.guarded)
        self.last_iteration = config.iterations
        self.iterations, self.history, self.ranges = Iterations(config), History(), VisitedRanges()
        # This rank's rows of equal length, oldest first, that checkpoints keep and deal out again.
        self.kept: dict[str, Tensor] = {}

    @property
    def system(self) -> System:
        return self.own.system

    @property
    def threads(self) -> int:
        """This rank's share of the cores, for a compiled loop."""
        return self.config.physics_threads or max(
            1, available_cores() // (self.trainer.num_devices if self.trainer else 1)
        )

    @property
    def _model(self) -> Algorithm:
        model = self.trainer.lightning_module
        if not isinstance(model, Algorithm):
            raise ConfigError("this data module needs a subclass of epi_lightning.Algorithm")
        return model

    def setup(self, stage: str) -> None:
        trainer, model = self.trainer, self._model
        _require_doubles(trainer)
        for fact in _SIZES + _CONTROLS * bool(model.task.control_low):
            if (built := getattr(model.task, fact)) != (given := getattr(self.task, fact)):
                raise ConfigError(
                    f"the model's {fact} is {built}, and this task's is {given}. Build both with "
                    "epi.build, whose init_from starts from a checkpoint's weights."
                )
        if isinstance(model.known, LateTerms) and not model.known.source:
            model.known.bind(self.own.known_terms)
        if self.own.has_travelled:
            self._stop_sharing_memory(model)
        inner = trainer.strategy.checkpoint_io
        inner = inner.inner if isinstance(inner, RunCheckpointIO) else inner
        trainer.strategy.checkpoint_io = RunCheckpointIO(self._config_of(model), model, inner)
        average_parameters_alone(trainer)
        schedule = EvaluationSchedule(self.config, self.iterations.round_end)
        own = [self.iterations, StepHooks(), schedule, self.history, self.ranges]
        others = [it for it in trainer.callbacks if type(it) not in map(type, own)]  # type: ignore[attr-defined]
        trainer.callbacks = own + others  # type: ignore[attr-defined]

    def _config_of(self, model: Algorithm) -> RunConfig:
        """The model need not be the one that was built with this data."""
        name = self.config.algorithm.name
        if type(model) is not self._built_class:
            name = algorithm_name(type(model))
        return replace(self.config, algorithm=replace(model.config, name=name))

    def _stop_sharing_memory(self, model: Algorithm) -> None:
        """Spawned ranks get their tensors in shared memory, and Lightning copies only weights."""
        self.kept, model.replay = copy.deepcopy((self.kept, model.replay))
        for optimiser in model.descent.optimisers.values():
            optimiser.load_state_dict(copy.deepcopy(optimiser.state_dict()))

    def teardown(self, stage: str) -> None:
        if self.own.has_travelled:
            self.own.close()

    def train_dataloader(self) -> Rollouts:
        left = _IterationsLeft(self.trainer, self.last_iteration)
        rank = self.trainer.global_rank
        kind = GuardRollouts if self.task.guarded else rollouts_class(self.system)
        return kind(self.config, self.system, self._model, left, rank, self.kept, self.threads)

    def val_dataloader(self) -> Evaluation:
        entropy = self.trainer.global_rank, self.config.seed
        return Evaluation(self.system, self._model, quick_episodes(self.config), *entropy)

    def state_dict(self) -> dict[str, Any]:
        return {"kept": gather(self.kept)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        of_ranks = state_dict["kept"]
        for name in dict.fromkeys(name for kept in of_ranks for name in kept):
            if (rows := own_share([kept.get(name) for kept in of_ranks])) is not None:
                self.kept[name] = rows
