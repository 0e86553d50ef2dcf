"""A checkpoint as the verbs use it: its networks, and whether it fits a run."""

import copy
import glob
import logging
import os
import sys
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self

from epi_lightning._errors import CheckpointError
from epi_lightning._problem import Problem
from epi_lightning.algorithms._registry import algorithm_class, built_in_class
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._stored import StoredRun
from epi_lightning.config._layers import Overrides, flatten
from epi_lightning.config._load import load_stored
from epi_lightning.config.plugins._sources import (
    NAMING_CODE,
    changed_files,
    edited_since_import,
    relocated,
)
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.formats._weights import upgraded_weights
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observation_names
from epi_lightning.systems.core._system import System
from epi_lightning.training.checkpoints._interface import (
    Difference,
    input_differences,
    interface_differences,
)
from epi_lightning.training.checkpoints._stored_policy import stored_policy

log = logging.getLogger("epi_lightning")

_TASK_WORDS = {
    "action_sizes": "the agents' action sizes are",
    "observation_dim": "the observation size is",
    "state_dim": "the state size is",
    "constraints": "the number of constraints is",
    "team": "what like agents sense is",
    "guarded": "being a guard, which task.guard decides, is",
}


INSTEAD_OF = "instead_of.txt"  # in a run that found its folder taken: that folder's name


def later_runs(folder: Path) -> list[Path]:
    """Those that asked for this run's folder and have saved a policy, the latest last."""
    folder = folder.resolve()
    twins = [
        mark.parent
        for mark in folder.parent.glob(f"{glob.escape(folder.name)}-*/{INSTEAD_OF}")
        if mark.read_bytes() == os.fsencode(folder.name)
        and (mark.parent / "checkpoints" / "last.ckpt").exists()
    ]
    return sorted(twins, key=lambda it: (len(it.name), it.name))


class Checkpoint(StoredRun):
    @classmethod
    def open(cls, source: str | Path | IO[bytes]) -> Self:
        """A run's folder stands for its last checkpoint, unless a later run wanted its name."""
        if isinstance(source, (str, Path)) and (later := later_runs(Path(source).expanduser())):
            raise CheckpointError(
                f"{source} holds an older run: a later `fit` found that folder taken, and wrote "
                f"{later[-1]}. Name that folder, or for the older policy "
                f"{Path(source, 'checkpoints', 'last.ckpt')}."
            )
        return super().open(source)

    @property
    def home(self) -> Path:
        """The folder of its run, or else its own."""
        return self.path.parents[self.path.parent.name == "checkpoints"]

    def settings(self) -> dict[str, Any]:
        """The stored config, with the user's files at the places that they have moved to."""
        sources, saved_at = self.contents["sources"], Path(self.contents["saved_at"])

        def placed(value: Any, key: str) -> Any:
            if isinstance(value, dict) and not key.endswith(("arguments", "init_args")):
                return {name: placed(it, f"{key}.{name}".lstrip(".")) for name, it in value.items()}
            if isinstance(value, list):
                return [placed(item, key) for item in value]
            if isinstance(value, str):
                return relocated(value, sources.get(key), saved_at, self.path)
            return value

        return placed(self.contents["config"], "")

    def config(self, overrides: Overrides = ()) -> RunConfig:
        """Of a user's algorithm, only the settings of its parent."""
        return self._resolved(overrides) if overrides else copy.deepcopy(self._as_stored)

    @cached_property
    def _as_stored(self) -> RunConfig:
        return self._resolved(())

    def _resolved(self, overrides: Overrides) -> RunConfig:
        schema = ALGORITHMS.get(self.parent or "", AlgorithmConfig)
        return load_stored(self.settings(), overrides, schema)

    def algorithm(self, trusted: str | None = None) -> Algorithm:
        """The trained networks, without their task.

        A user's algorithm is opened as the built-in one that it extends, or else as a bare policy.
        Only a policy of the user's own class needs their code: that is then imported from
        `trusted`, and never from a name that the checkpoint holds.
        """
        name = self.contents["config"]["algorithm"]["name"]
        if name in ALGORITHMS:
            algorithm = algorithm_class(name, self.task.guarded)._from_stored(self)
        elif policy := stored_policy(self):
            algorithm = self._parent_alone()
            algorithm.policy = policy
        elif trusted:
            algorithm = algorithm_class(trusted)._from_stored(self)
        else:
            raise CheckpointError(
                f"the policy in {self.path} is of a class that {name} defines, and no code that a "
                "checkpoint names is run here. If you trust it, name it: "
                "algorithm='file.py:Class' in Python, or export --algorithm file.py:Class."
            )
        return algorithm.eval().requires_grad_(False)

    def _parent_alone(self) -> Algorithm:
        if self.parent:
            algorithm = built_in_class(self.parent)._without_task(self)
            own = algorithm.state_dict()
            stored = upgraded_weights(self.contents["state_dict"], algorithm.state_dict())
            shared = {key: stored.get(key) for key in own if not key.startswith("policy.")}
            if all(it is not None and it.shape == own[key].shape for key, it in shared.items()):
                algorithm.load_state_dict(shared, strict=False)
                return algorithm
        return Algorithm._without_task(self)

    def task_differences(self, task: Problem) -> list[str]:
        return [
            f"{words} {getattr(self.task, name)} in the checkpoint and {getattr(task, name)} here"
            for name, words in _TASK_WORDS.items()
            if getattr(self.task, name) != getattr(task, name)
        ]

    def require_fit(self, config: RunConfig, task: Problem, keys: tuple[str, ...]) -> None:
        """The task's sizes, and the settings of `keys`, must be the checkpoint's."""
        changed = self.changed_settings(config)
        named = [
            f"{key} is {changed[key][0]} in the checkpoint and {changed[key][1]} here"
            for key in keys
            if key in changed and not _may_have_moved(key, *changed[key])
        ]
        self.refuse(named + self.task_differences(task))

    def require_interface(self, task: Problem, inputs: Iterable[Difference] = ()) -> None:
        """On a plant with other inputs or outputs, these weights would be another controller."""
        self.refuse(self.task_differences(task))
        if differences := [*interface_differences(self.task, task), *inputs]:
            found = "; ".join(
                "{} is {} in the controller and {} here".format(*it) for it in differences[:3]
            )
            raise CheckpointError(
                f"the controller in {self.path} does not fit this plant: {found}. Undo that "
                "change, or train a controller for it: init_from starts from these weights."
            )

    def require_controller(self, config: RunConfig, system: System) -> None:
        """As `require_interface`, and each input must be what the controller takes it for."""
        _require_current_code(config)
        task, changed = problem_of(system), self.changed_settings(config)
        edited = bool(self.edits(config, "task.")) or any(key in NAMING_CODE for key in changed)
        if edited or self.task_changed(config):
            task = replace(task, observation_names=observation_names(system, task))
        exact = edited and not any(key.startswith("task.arguments") for key in changed)
        self.require_interface(task, input_differences(self.task, task, exact))

    @property
    def is_finished(self) -> bool:
        config, done = self.contents["config"], self.contents["run"]["iteration"]
        last = config["iterations"] + config.get("extra_iterations", 0)
        return done == last or bool(self.contents.get("tests", {}).get("certificate"))

    def goes_on(self, config: RunConfig) -> bool:
        """Whether a resume with these settings has anything left to train."""
        before, done = self.contents["config"], self.contents["run"]["iteration"]
        if done < config.iterations or not (
            last := self.contents.get("tests", {}).get("certificate")
        ):
            return done < config.last_iteration
        has_more = config.extra_iterations > before["extra_iterations"] and not last["certified"]
        return done < config.last_iteration and (has_more or (config.risk or 1) < last["risk"])

    def task_changed(self, config: RunConfig) -> list[str]:
        """The keys that make the task of `config` another one."""
        changed = self.changed_settings(config)
        return [key for key in changed if key.startswith("task.") and key not in NAMING_CODE]

    def changed_settings(self, config: RunConfig) -> dict[str, tuple[Any, Any]]:
        stored = self.config()
        own = self.contents["config"]["algorithm"] | asdict(stored.algorithm)
        before, after = flatten(asdict(stored) | {"algorithm": own}), flatten(asdict(config))
        arguments = [key for key in before | after if key.startswith("task.arguments.")]
        before, after = (dict.fromkeys(arguments, "unset") | it for it in (before, after))
        return {k: (v, after[k]) for k, v in before.items() if k in after and v != after[k]}

    def edits(self, config: RunConfig, section: str = "") -> list[str]:
        """Warnings of files that differ from training's. Import those of `section` first."""
        settings, sources = flatten(asdict(config)), self.contents["sources"]
        return [
            f"{path} has changed since {self.path.name} was trained on it"
            for key in NAMING_CODE
            if key in sources and key.startswith(section)
            for path in changed_files(sources[key], settings.get(key) or "")
        ]

    def warn_of_edits(self, config: RunConfig) -> None:
        for warning in self.edits(config):
            log.warning("%s", warning)


def _require_current_code(config: RunConfig) -> None:
    """Python runs a module once, so after an edit its file no longer says what is simulated."""
    settings = flatten(asdict(config))
    for name in filter(None, map(settings.get, NAMING_CODE)):
        module = sys.modules.get(name.rpartition(":")[0])
        if module and (edited := edited_since_import(module)):
            raise CheckpointError(
                f"{edited[0]} has changed since this process imported {module.__name__}, so the "
                "old code would be tested. Reload that module, or start a new process."
            )


def _may_have_moved(key: str, before: Any, after: Any) -> bool:
    if not (key.endswith(".name") and ":" in before and ":" in after):
        return False
    return key == "task.name" or before.rpartition(":")[2] == after.rpartition(":")[2]
