"""The methods of a user's `MJCFSystem`, and the batches that they are given."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np
from torch import Tensor

from epi_lightning.systems.mujoco._data import Data, Instruments, as_input
from epi_lightning.systems.mujoco._public import MJCFSystem
from epi_lightning.systems.mujoco._simulator import MujocoPhysics
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._method import Given

_OF_DATA = Signature(("data",), remedies={"u": "read data.ctrl"})


class Terms(UserCode):
    signatures: ClassVar = {
        "l": Signature(("data", "u")),
        "start": Signature(("qpos", "qvel", "generator"), ("p",)),
        "observe": Signature(("x",)),
        **dict.fromkeys(("c", "sense", "terminated", "succeeded", "final_cost"), _OF_DATA),
    }

    def __init__(self, user: MJCFSystem, physics: MujocoPhysics) -> None:
        super().__init__(user)
        self._physics, self.agents = physics, len(physics.action_sizes)
        # Apart, so that a reading which only c needs is not computed for every observation.
        self._for_state, self._for_terms = Instruments(physics), Instruments(physics)

    def batch(self, physics: np.ndarray) -> Given:
        """Of physics [points, n, size], as one batch."""
        flat = physics.reshape(-1, physics.shape[-1])
        moving, drawn = flat[:, 1 : self._physics.moving], flat[:, self._physics.width :]
        t = as_input(flat[:, 0]) if self.timed else None
        return self.batch_of(as_input(moving), as_input(drawn), t, lambda: physics)

    def batch_of(
        self, moving: Tensor, drawn: Tensor, t: Tensor | None, rows: Callable[[], np.ndarray]
    ) -> Given:
        data = Data(self._for_terms, moving, drawn, self.parameters.named, rows)
        return {"data": data, "p": drawn, "t": t}

    def arguments(self, method: str, given: Given) -> Given:
        if method != "sense":
            return given
        return given | {"data": replace(given["data"], instruments=self._for_state)}
