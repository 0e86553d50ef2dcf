"""A policy on its task, and what verification keeps of its episodes."""

import copy
import hashlib
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from epi_lightning._problem import Scenarios
from epi_lightning.config._idle import unread_keys
from epi_lightning.config._layers import Overrides, flatten
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.systems.external._generators import own_generators, seeded
from epi_lightning.tasks._registry import build_system
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

# Random streams, apart from each other and from those of training and `evaluate`.
CERTIFICATE, SEARCH, MARGINS, MONITOR, FINER = range(101, 106)
LONG_RUN = 10  # episodes' time


def generators_of(system: System) -> list[Any]:
    """Those of a user's class. It has been tried out by now, so one search finds them all."""
    if (found := vars(system).get("_own_generators")) is None:
        found = vars(system)["_own_generators"] = own_generators(getattr(system, "user", None))
    return found


def seeded_system(system: System, seed: int) -> AbstractContextManager[None]:
    """A user's class may draw from any generator, which a fork would duplicate."""
    return seeded(seed, generators_of(system))


def prolonged(scenarios: Scenarios, system: System, rng: np.random.Generator) -> Scenarios:
    """The same starts, for a long run."""
    more = [draw_intervals(system.config.clock, len(scenarios), rng) for _ in range(LONG_RUN - 1)]
    return replace(scenarios, intervals=np.hstack([scenarios.intervals, *more]))


def fingerprint(checkpoint: Checkpoint) -> str:
    """Of the policy's weights, so that a result is not taken for another policy's."""
    digest = hashlib.sha256()
    for name, tensor in sorted(checkpoint.contents["state_dict"].items()):
        if name.startswith("policy."):
            digest.update(tensor.double().numpy().tobytes())
    return digest.hexdigest()[:16]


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


class Steady:
    """The policy in float64, with its actions rounded to float32.

    In float32 an action's last bit depends on the size of its batch, and contacts amplify that.
    """

    def __init__(self, policy: nn.Module) -> None:
        self._policy, self._precise = policy, copy.deepcopy(policy).double()

    def step(self, observation: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        try:
            action, memory = _step(self._precise, observation.double(), dt.double(), memory)
        except RuntimeError:  # a user's policy that knows only float32
            return _step(self._policy, observation, dt, memory)
        return action.float(), memory

    def __call__(self, observation: Tensor, dt: Tensor) -> Tensor:
        return self._precise(observation.double(), dt.double()).float()


def _step(policy: Any, observation: Tensor, dt: Tensor, memory: Any) -> tuple[Tensor, Any]:
    if hasattr(policy, "step"):
        return policy.step(observation, dt, memory)
    return policy(observation, dt), None


class Subject:
    """What is verified. Its physics has one thread, which a fork keeps."""

    def __init__(self, checkpoint: Checkpoint, overrides: Overrides) -> None:
        config, system = open_task(checkpoint, overrides)
        checkpoint.require_controller(config, system)
        self.checkpoint, self.changes = checkpoint, task_changes(checkpoint, config)
        if system.seeded_starts or hasattr(system, "mujoco"):  # the others have no threads
            system.close()
            system = build_system(config.task, threads=1)
        self.system = system
        self.task = problem_of(self.system)
        self.warnings = list(dict.fromkeys([*checkpoint.edits(config, "task."), *system.warnings]))
        self.policy: nn.Module = checkpoint.algorithm(trusted=config.algorithm.name).policy

    def close(self) -> None:
        self.system.close()

    def changed(self, values: dict[str, Any]) -> System:
        system = build_system(self.checkpoint.config(self.changes | values).task, threads=1)
        self.checkpoint.require_interface(problem_of(system))
        return system


@dataclass
class Extremes:
    """Of each of n episodes."""

    worst: np.ndarray  # [n, constraints], the greatest finite c
    diverged: np.ndarray  # [n]: the simulation failed, or something in it was not finite
    out_of_bounds: np.ndarray  # [n]: an action was past its bounds, or its rate's

    @classmethod
    def of(cls, record: Record, constraints: int | None = None) -> "Extremes":
        finite = record.constraint < np.inf  # -inf is safe
        sound = finite.all(-1) & np.isfinite(record.cost_rate + record.final_cost)
        sound &= np.isfinite(record.physics[:-1]).all(-1) & np.isfinite(record.physics[1:]).all(-1)
        sound &= np.isfinite(record.action).all((-1, -2)) & ~record.unstable
        counted = finite & record.alive[..., None]
        worst = np.where(counted, record.constraint, -np.inf).max(0)
        flags = ((it & record.alive).any(0) for it in (~sound, record.out_of_bounds))
        return cls(merged(worst, constraints or worst.shape[-1]), *flags)

    @property
    def unsafe(self) -> np.ndarray:
        return (self.worst > 0).any(-1) | self.diverged | self.out_of_bounds


def finite_or_none(value: float) -> float | None:
    return float(value) + 0.0 if np.isfinite(value) else None


def seed_from(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
