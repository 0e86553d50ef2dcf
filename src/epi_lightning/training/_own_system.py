"""The task that a model trains on, wherever Lightning takes that model."""

import os
from typing import Any, Self

from epi_lightning._distributed import world_size
from epi_lightning._problem import KnownTerms
from epi_lightning.config._machine import available_cores
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.user._gradients import require_autograd
from epi_lightning.tasks._registry import build_system


class OwnSystem:
    """A system for each process, which every copy of a model in that process shares.

    A forked rank would inherit a simulator without its threads, and pipes to workers that every
    other rank holds too. A spawned one could not unpickle a class of the user's file.
    """

    def __init__(self, config: RunConfig, local_ranks: int, system: System | None = None) -> None:
        """`system` is one that has all the cores, and is this object's to close."""
        if system and local_ranks > 1:
            system.close()
            system = None
        self._config, self._home = config, os.getpid()
        # An inherited system stays referred to, since dropping it might close its parent's workers.
        self._built = {self._home: self._build(local_ranks, system)}

    def _build(self, ranks: int, system: System | None = None) -> tuple[System, KnownTerms]:
        threads = self._config.physics_threads or max(1, available_cores() // ranks)
        system = system or build_system(self._config.task, threads)
        try:
            return system, system.for_training().known_terms()
        except BaseException:
            system.close()
            raise

    def _here(self) -> tuple[System, KnownTerms]:
        if (process := os.getpid()) not in self._built:
            require_autograd()
            self._built[process] = self._build(world_size())
        return self._built[process]

    @property
    def system(self) -> System:
        return self._here()[0]

    @property
    def has_travelled(self) -> bool:
        return os.getpid() != self._home

    def known_terms(self) -> KnownTerms:
        return self._here()[1]

    def close(self) -> None:
        """This process's system. It is built again if it is needed again."""
        if built := self._built.pop(os.getpid(), None):
            built[0].close()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}
