"""A controller on the task of a config, in the shape in which the verbs take a trained run."""

import hashlib
import json
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from epi_lightning._errors import ConfigError
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.certificate._risk import risk_of
from epi_lightning.config._layers import Overrides, flatten
from epi_lightning.config.plugins._classes import controller_name
from epi_lightning.config.plugins._sources import record_sources
from epi_lightning.systems.controllers._controller import InService, UserController
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observation_names
from epi_lightning.tasks._settings import Config, open_config
from epi_lightning.training.checkpoints._checkpoint import Checkpoint


class ControllerAlone(Checkpoint):
    """Its results are kept in `runs/`, under its class's name."""

    def __init__(self, name: str, config: Config, overrides: Overrides) -> None:
        settings, system = open_config(config, overrides)
        settings.task.guard = system.config.guard = None  # it runs by itself
        with closing(system):
            self.controller, task = UserController(name, system), problem_of(system)
            task = replace(task, observation_names=observation_names(system, task))
            risk = risk_of(settings, system, self.controller)
        values, label = asdict(settings), self.controller.label
        code = record_sources(flatten(values) | {"task.guard": name})
        # In place of weights, all that tells this pair from another.
        identity = label, values["task"], [it["digests"] for it in code.values()]
        digest = hashlib.sha256(json.dumps(identity, default=str).encode()).digest()
        weights = {"policy.pair": torch.tensor(list(digest)), "policy.own": self.controller.answers}
        path = Path("runs", label, label).resolve()
        stored = {"config": values, "task": asdict(task), "parent": None, "state_dict": weights}
        origin = {"sources": code, "saved_at": str(path), "tests": {"risk": risk}}
        super().__init__(path, {**stored, **origin})

    def algorithm(self, trusted: str | None = None) -> Algorithm:
        algorithm = Algorithm._without_task(self)
        algorithm.policy = InService(self.controller)  # type: ignore[assignment]
        return algorithm


def open_subject(
    source: Any, overrides: Overrides, config: Config | None
) -> tuple[Checkpoint, Overrides]:
    """A run, or a controller with its `config`; and the overrides that are still to apply."""
    name = controller_name(source)
    if name and config is not None:
        return ControllerAlone(name, config, overrides), ()
    if name:
        raise ConfigError("a controller needs the config of its task: --config FILE, or config=")
    if config is not None:
        raise ConfigError(
            f"a config goes with a controller, which is file.py:Class or has a method `step`, "
            f"and {source} is none. A run has its own task, which task.* overrides can change."
        )
    return Checkpoint.open(source), overrides
