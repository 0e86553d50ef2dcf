"""From settings to a LightningModule and its LightningDataModule."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.algorithms._registry import build_algorithm
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._terms import LateTerms
from epi_lightning.algorithms.epi._guarding import Guarding
from epi_lightning.config._load import Overrides, load_stored
from epi_lightning.config._recipe import built_in_parent
from epi_lightning.config._validate import check_memory
from epi_lightning.config.plugins._classes import controller_name
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.controllers._controller import UserController
from epi_lightning.systems.core._installation import require_trainable
from epi_lightning.systems.core._sensing import observation_names
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._simulate import compiled
from epi_lightning.tasks._settings import Config, open_config
from epi_lightning.training._data import RolloutData
from epi_lightning.training._evaluate import close_loop
from epi_lightning.training._imitation import imitate
from epi_lightning.training._own_system import OwnSystem
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._io import SAME_NETWORKS, SAME_RUN

log = logging.getLogger("epi_lightning")

# Under `fit`, each of these counts iterations.
STOP_KEYS = ("max_steps", "max_epochs", "limit_train_batches", "fast_dev_run")


@dataclass
class Run:
    """What `fit` and `build` start from."""

    config: RunConfig
    resumed: Checkpoint | None
    system: System | None = None  # if it had to be built for the settings


def open_settings(config: Config | None, overrides: Overrides, ckpt_path: str | Path | None) -> Run:
    resumed = Checkpoint.open(ckpt_path) if ckpt_path else None
    if config is not None:
        settings, system = open_config(config, overrides)
        return Run(settings, resumed, system)
    if resumed is None:
        raise ConfigError("give a config to start a run, or a checkpoint to resume one")
    stored = resumed.settings()
    trainer = {key: value for key, value in stored["trainer"].items() if key not in STOP_KEYS}
    settings = load_stored(stored | {"trainer": trainer}, overrides)
    return Run(settings, resumed)


def _model(config: RunConfig, data: RolloutData, resumed: Checkpoint | None) -> Algorithm:
    source, teacher = resumed, None
    if not resumed and config.init_from and not (teacher := controller_name(config.init_from)):
        source = Checkpoint.open(config.init_from)
    task = replace(data.task, observation_names=observation_names(data.system, data.task))
    if source:
        # Any algorithm of the same family may start from the weights, if they fit.
        related = source.parent == built_in_parent(type(config.algorithm))
        keys = SAME_RUN if resumed else SAME_NETWORKS + ("algorithm.name",) * (not related)
        source.require_fit(config, task, keys)
        task = replace(task, mean_dt=source.task.mean_dt)  # the networks' unit of time
    model = build_algorithm(config.algorithm, task, LateTerms(data.own.known_terms), config.seed)
    close_loop(model.policy, data.system)
    if source:
        model.load_state_dict(model._fitting_weights(source))
    if teacher:
        learner = model.learner if isinstance(model, Guarding) else model
        imitate(learner.policy, UserController(teacher, data.system), data.system, config.seed)
    is_set = "algorithm.violation_target" in config.set_by_user
    if is_set and model.sampling().hard_share and compiled(data.system, model.policy):
        raise ConfigError(
            "algorithm.violation_target has no effect: this system is compiled, so its margins "
            "follow screened episodes. Leave it out, and state a `risk`."
        )
    if resumed:
        resumed.warn_of_edits(config)
        for key, (before, after) in resumed.changed_settings(config).items():
            if key != "run_dir" and not key.startswith("trainer."):
                log.warning("%s was %s in the checkpoint and is now %s", key, before, after)
    return model


def assemble(run: Run, local_ranks: int = 1) -> tuple[Algorithm, RolloutData]:
    check_memory(config := run.config)
    own = OwnSystem(config, local_ranks, run.system)
    try:
        require_trainable(own.system)
        data = RolloutData(config, own)
        model = _model(config, data, run.resumed)
    except BaseException:
        own.close()
        raise
    for warning in own.system.warnings:
        log.warning("%s", warning)
    return model, data


def build(
    config: Config | None = None, overrides: Overrides = (), *, ckpt_path: str | Path | None = None
) -> tuple[Algorithm, RolloutData]:
    """A LightningModule and a LightningDataModule, for a `lightning.Trainer` of your own.

    The arguments are `fit`'s. With `ckpt_path` the model has that checkpoint's weights; give the
    path to `trainer.fit` as well to resume its run.
    """
    return assemble(open_settings(config, overrides, ckpt_path))
