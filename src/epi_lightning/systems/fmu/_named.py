"""A user's methods, which read an FMU's variables by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._method import PROBES, Method


class Variables:
    """`x.level`, or `x["tank.level"]`."""

    def __init__(self, read: Callable[[Tensor, Any], Tensor], columns: Tensor) -> None:
        self.__read = partial(read, columns)

    def __getitem__(self, name: Any) -> Tensor:
        return self.__read(name)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.__read(name)


class NamedMethod(Method):
    """Its "x" has a column for each variable that it `reads`, which a first call shows."""

    def __init__(self, user: Any, name: str, signature: Signature, wiring: Wiring) -> None:
        readers = {"x": self._read, "p": self._read, "u_prev": self._read_previous}
        unpack = {role: partial(Variables, read) for role, read in readers.items()}
        names = [*(it.name for it in wiring.parameters), *wiring.model.signals]
        super().__init__(user, name, signature, names, unpack)
        self._model, self._controls = wiring.model, list(wiring.controls)
        self.reads: list[Variable] = []
        self._columns: dict[str, np.ndarray] = {}  # in the shape of an array
        self._is_first = True
        ones = torch.ones(PROBES, len(self._controls))
        self.probe({"x": ones, "p": ones, "u_prev": ones, "t": 0 * ones[:, 0]})
        self._is_first = False

    def _read(self, x: Tensor, name: Any) -> Tensor:
        if not isinstance(name, str) or name not in self._columns:
            found = self._model.variables(name)
            if not self._is_first:
                raise ConfigError(f"it did not read '{name}' at first. Read the same names always")
            self._columns[name] = len(self.reads) + np.arange(found.size).reshape(found.shape)
            self.reads += found.flat
        if self._is_first:
            x = x.new_tensor([it.start or 1.0 for it in self.reads]).repeat(len(x), 1)
        return _picked(x, self._columns[name])

    def _read_previous(self, u: Tensor, name: Any) -> Tensor:
        found = self._model.variables(name)
        if not all(it in self._controls for it in found.flat):
            hint = suggest(name, [it.name for it in self._controls])
            raise ConfigError(f"u_prev holds only the inputs, and not {name!r}. {hint}")
        return _picked(u, np.vectorize(self._controls.index)(found))


def _picked(values: Tensor, columns: np.ndarray) -> Tensor:
    return values[:, torch.from_numpy(columns) if columns.ndim else int(columns)]
