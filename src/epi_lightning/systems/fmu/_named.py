"""A user's methods, which read an FMU's variables by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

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
        readers = {"x": self._read, "u_prev": self._read_previous}
        unpack = {role: partial(Variables, read) for role, read in readers.items()}
        super().__init__(user, name, signature, [it.name for it in wiring.parameters], unpack)
        self._model, self._controls = wiring.model, [it.name for it in wiring.controls]
        self.reads: list[Variable] = []
        self._columns: dict[str, int] = {}
        self._is_first = True
        ones = torch.ones(PROBES, len(self._controls))
        self.probe({"x": ones, "u_prev": ones, "t": 0 * ones[:, 0]})
        self._is_first = False

    def _read(self, x: Tensor, name: Any) -> Tensor:
        if not isinstance(name, str) or name not in self._columns:
            variable = self._model.variable(name)
            if not self._is_first:
                raise ConfigError(f"it did not read '{name}' at first. Read the same names always")
            self._columns[name] = len(self.reads)
            self.reads.append(variable)
        if self._is_first:
            return x.new_full((len(x),), self.reads[self._columns[name]].start or 1.0)
        return x[:, self._columns[name]]

    def _read_previous(self, u: Tensor, name: Any) -> Tensor:
        if name not in self._controls:
            hint = suggest(str(name), self._controls)
            raise ConfigError(f"u_prev holds only the inputs, and not {name!r}. {hint}")
        return u[:, self._controls.index(name)]
