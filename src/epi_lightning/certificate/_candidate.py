"""A controller on a plant, and how its episodes are seeded and shared out."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import Tensor, nn

from epi_lightning._problem import Problem, Scenarios
from epi_lightning.config.schema._tasks import LONG_RUN
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._generators import own_generators, seeded

Result = TypeVar("Result")

# Random streams, apart from each other and from those of training and `evaluate`.
CERTIFICATE, SEARCH, MARGINS, MONITOR, FINER = range(101, 106)


@dataclass
class Candidate:
    system: System
    task: Problem
    policy: nn.Module
    warnings: list[str]
    changes: dict[str, Any]  # to the task that it was trained on
    threads: int = 1  # for a compiled loop

    @property
    def runs(self) -> int:
        """The clocks that an episode of its certificate lasts."""
        return LONG_RUN if self.task.endless else 1


class Runner(Protocol):
    @property
    def shared(self) -> Candidate: ...

    def map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """`function(shared, *job)`, in order."""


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


def finite_or_none(value: float) -> float | None:
    return float(value) + 0.0 if np.isfinite(value) else None


def seed_from(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
