"""The episodes that came nearest to a violation, which are run again beside fresh ones."""

import math
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._system import System, merged

_MOST, _MOST_NUMBERS = 512, 2**20  # episodes, and all that they drew, which checkpoints hold
_FEWEST = 64
_PARTS = tuple(it.name for it in fields(Scenarios))


class NearMisses:
    """An archive, the nearest first. It lives in `kept`, which checkpoints store."""

    def __init__(self, system: System, kept: dict[str, Tensor]) -> None:
        self._system, self._kept = system, kept
        self.is_full = False

    def __len__(self) -> int:
        return len(self._kept.get("near_physics", ()))

    @property
    def scenarios(self) -> Scenarios:
        parts = (self._kept.get(f"near_{name}") for name in _PARTS)
        return Scenarios(*(None if it is None else it.numpy() for it in parts))  # type: ignore[arg-type]

    def put_first(self, failing: Scenarios) -> None:
        if self._system.independent_windows() is not None:  # they read the held-out data
            return
        self.forget_unless_like(failing)
        both = Scenarios.join(failing, self.scenarios) if len(self) else failing
        self.keep(both, -np.arange(len(both)))

    def forget_unless_like(self, fresh: Scenarios) -> None:
        """A run may resume on another task."""

        def shapes(scenarios: Scenarios) -> list[tuple[int, ...] | None]:
            return [None if it is None else it.shape[1:] for it in vars(scenarios).values()]

        if "near_physics" in self._kept and shapes(self.scenarios) != shapes(fresh):
            for name in _PARTS:
                self._kept.pop(f"near_{name}", None)

    def chosen(self, count: int, rng: np.random.Generator) -> Scenarios:
        """The nearest, and as many others, so that mending the former does not undo the latter."""
        count, size = min(count, len(self)), len(self)
        others = count // 2 + np.sort(rng.random(count - count // 2)) ** 2 * (size - count)
        return self.scenarios[np.r_[: count // 2, others.astype(int) + np.arange(len(others))]]

    def mendable(self, scenarios: Scenarios, worst: np.ndarray) -> np.ndarray:
        """`worst` [n, constraints], but -inf at a start itself, and after an unsafe one."""
        first = merged(self._system.measure_constraint(scenarios.physics), worst.shape[1])
        along = np.arange(worst.shape[1]) < worst.shape[1] - self._system.final_constraints
        at_start = along & (worst <= first + 1e-6 * np.abs(first))
        return np.where(at_start | ~(first <= 0).all(-1, keepdims=True), -np.inf, worst)

    def keep(self, scenarios: Scenarios, nearness: np.ndarray, most: int = _MOST) -> np.ndarray:
        """The nearest of these, in place of all others. It gives their `nearness`."""
        parts = {name: it for name, it in vars(scenarios).items() if it is not None}
        size = sum(math.prod(it.shape[1:]) for it in parts.values())
        most = min(most, max(_FEWEST, _MOST_NUMBERS // size))
        order = np.argsort(-nearness, kind="stable")[:most]
        order = order[nearness[order] > -np.inf]
        self._kept |= {f"near_{name}": torch.from_numpy(it[order]) for name, it in parts.items()}
        self.is_full = len(order) == most
        return nearness[order]
