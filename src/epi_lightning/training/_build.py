"""From settings to a LightningModule and its LightningDataModule."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.algorithms._registry import build_algorithm
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config._load import Overrides, built_in_parent, load_stored
from epi_lightning.config._validate import check_memory
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._installation import require_trainable
from epi_lightning.systems.core._sensing import observation_names
from epi_lightning.tasks._settings import load_config
from epi_lightning.training._data import RolloutData
from epi_lightning.training._own_system import OwnSystem
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._io import SAME_NETWORKS, SAME_RUN

log = logging.getLogger("epi_lightning")

Config = str | Path | Mapping[str, Any]

# Under `fit`, each of these counts iterations.
STOP_KEYS = ("max_steps", "max_epochs", "limit_train_batches", "fast_dev_run")


def resolve(config: Config | None, overrides: Overrides, resumed: Checkpoint | None) -> RunConfig:
    if config is not None:
        return load_config(config, overrides)
    if resumed is None:
        raise ConfigError("give a config to start a run, or a checkpoint to resume one")
    stored = resumed.settings()
    trainer = {key: value for key, value in stored["trainer"].items() if key not in STOP_KEYS}
    return load_stored(stored | {"trainer": trainer}, overrides)


def _model(config: RunConfig, data: RolloutData, resumed: Checkpoint | None) -> Algorithm:
    source = resumed or (Checkpoint.open(config.init_from) if config.init_from else None)
    task = replace(data.task, observation_names=observation_names(data.system, data.task))
    if source:
        # Any algorithm of the same family may start from the weights, if they fit.
        related = source.parent == built_in_parent(type(config.algorithm))
        keys = SAME_RUN if resumed else SAME_NETWORKS + ("algorithm.name",) * (not related)
        source.require_fit(config, task, keys)
        task = replace(task, mean_dt=source.task.mean_dt)  # the networks' unit of time
    model = build_algorithm(config.algorithm, task, data.own.known_terms(), config.seed)
    if source:
        model.load_state_dict(model._fitting_weights(source))
    if resumed:
        resumed.warn_of_edits(config)
        for key, (before, after) in resumed.changed_settings(config).items():
            if key != "run_dir" and not key.startswith("trainer."):
                log.warning("%s was %s in the checkpoint and is now %s", key, before, after)
    return model


def assemble(
    config: RunConfig, resumed: Checkpoint | None, local_ranks: int = 1
) -> tuple[Algorithm, RolloutData]:
    own = OwnSystem(config, local_ranks)
    try:
        require_trainable(own.system)
        data = RolloutData(config, own)
        model = _model(config, data, resumed)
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
    resumed = Checkpoint.open(ckpt_path) if ckpt_path else None
    settings = resolve(config, overrides, resumed)
    check_memory(settings)
    return assemble(settings, resumed)
