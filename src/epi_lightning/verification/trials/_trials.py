"""A stored policy on its task, as overrides change that."""

from dataclasses import asdict
from typing import Any

from epi_lightning.certificate._candidate import Candidate
from epi_lightning.config._idle import unread_keys
from epi_lightning.config._layers import Overrides, flatten
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._system import System
from epi_lightning.tasks._registry import build_system
from epi_lightning.training._evaluate import close_loop, open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint


def task_changes(checkpoint: Checkpoint, changed: RunConfig) -> dict[str, Any]:
    """As plain values by dotted key, which need no other file."""
    before, after = (flatten(asdict(it.task), "task.") for it in (checkpoint.config(), changed))
    keys = {key for key, value in after.items() if before.get(key, ...) != value}
    if "task.clock.kind" in keys:
        keys |= {f"task.clock.{key}" for key in changed.task.clock.keys_read}
    keys -= unread_keys(changed.task)
    changes = {key: value for key, value in after.items() if key in keys}
    if any(key.startswith("task.clock.") for key in changes):
        # Last, since `dt` or `intervals` alone would choose a kind of clock.
        changes.pop("task.clock.kind", None)
        changes["task.clock.kind"] = after["task.clock.kind"]
    return changes


class Subject(Candidate):
    """What is verified. Its physics has one thread, which a fork keeps."""

    def __init__(self, checkpoint: Checkpoint, overrides: Overrides) -> None:
        config, system = open_task(checkpoint, overrides)
        checkpoint.require_controller(config, system)
        self.checkpoint = checkpoint
        if system.seeded_starts or hasattr(system, "mujoco"):  # the others have no threads
            system.close()
            system = build_system(config.task, threads=1)
        super().__init__(
            system.held_out(),
            problem_of(system),
            close_loop(checkpoint.algorithm(trusted=config.algorithm.name).policy, system),
            list(dict.fromkeys([*checkpoint.edits(config, "task."), *system.warnings])),
            task_changes(checkpoint, config),
        )

    def close(self) -> None:
        self.system.close()

    def changed(self, values: dict[str, Any]) -> System:
        system = build_system(self.checkpoint.config(self.changes | values).task, threads=1)
        self.checkpoint.require_interface(problem_of(system))
        return system.held_out()
