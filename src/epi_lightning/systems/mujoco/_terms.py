"""The methods of a user's `MJCFSystem`, and the batches that they are given."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.mujoco._data import Data, Instruments
from epi_lightning.systems.mujoco._simulator import MujocoPhysics
from epi_lightning.systems.user._adapter import UserSystem, as_input
from epi_lightning.systems.user._method import SINGLE, Given, Method
from epi_lightning.systems.user._parameters import Parameters
from epi_lightning.systems.user._rows import require_separate_rows, undisturbed_generators

# For each method: the arguments that it must take, and those that it may add by name.
_ARGUMENTS = {
    "l": (("data", "u"), ("t", "p")),
    "start": (("qpos", "qvel", "generator"), ("p",)),
    "observe": (("x",), ("t", "p")),
    **dict.fromkeys(
        ("c", "sense", "terminated", "succeeded", "final_cost"), (("data",), ("t", "p"))
    ),
}
_REFUSED = {"t": "every episode starts at 0"}


class Terms:
    def __init__(self, system: UserSystem, physics: MujocoPhysics, parameters: Parameters) -> None:
        self._system, self._physics, self._unpack = system, physics, parameters.named
        self.methods = {
            name: Method(system, name, usual, parameters.named, offered, _REFUSED)
            for name, (usual, offered) in _ARGUMENTS.items()
            if name in ("l", "c", "start", "observe") or callable(system.declared(name))
        }
        self.timed = any("t" in method.roles for method in self.methods.values())
        # Apart, so that a reading which only c needs is not computed for every observation.
        self.for_state, self._for_terms = Instruments(physics), Instruments(physics)

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def batch(self, physics: np.ndarray, instruments: Instruments | None = None) -> Given:
        """Of physics [points, n, size], as one batch."""
        flat = physics.reshape(-1, physics.shape[-1])
        moving, drawn = flat[:, 1 : self._physics.moving], flat[:, self._physics.width :]
        t = as_input(flat[:, 0]) if self.timed else None
        return self.batch_of(as_input(moving), as_input(drawn), t, lambda: physics, instruments)

    def batch_of(
        self,
        moving: Tensor,
        drawn: Tensor,
        t: Tensor | None,
        rows: Callable[[], np.ndarray],
        instruments: Instruments | None = None,
    ) -> Given:
        data = Data(instruments or self._for_terms, moving, drawn, self._unpack, rows)
        return {"data": data, "p": drawn, "t": t}

    def __call__(self, method: str, given: Given) -> Tensor:
        """The method's result in its proper shape."""
        return self._shaped(method, self.methods[method](given, SINGLE), len(given["p"]))

    def probe(self, method: str, given: Given) -> Any:
        """Its result as it gave it. Raises if that has the wrong shape."""
        result = self.methods[method].watched(given, SINGLE)
        self._shaped(method, result, len(given["p"]))
        return result

    def _shaped(self, method: str, result: Any, count: int) -> Tensor:
        if method == "c":
            return self._system.as_constraints(count, result)
        if method == "observe":
            return self._system.padded(count, result)
        if method == "sense":
            return self.readings(count, result)
        return self._system.column(method, count, result)

    def readings(self, count: int, result: Any) -> Tensor:
        joined = self._system.components("sense", count, result)
        return self._system.shaped("sense", joined, (count,), (count, "size")).reshape(count, -1)

    @torch.no_grad()
    def find_slips(self, physics: np.ndarray, u: Tensor, seen: Given) -> None:
        """On `SAMPLES` varied rows of physics and of u, and what `observe` is given for them."""

        def given(method: str, rows: np.ndarray) -> Given:
            if method == "observe":
                return {role: it if it is None else it[rows] for role, it in seen.items()}
            instruments = self.for_state if method == "sense" else None
            return self.batch(physics[None, rows], instruments) | {"u": u[rows]}

        def values(method: str, rows: np.ndarray) -> Tensor:
            return self(method, given(method, rows))

        with undisturbed_generators():
            for name in [it for it in self.methods if it != "start"]:
                with suppress(ConfigError):
                    self.probe(name, given(name, np.arange(len(u))))
                require_separate_rows(self._system, name, partial(values, name))
