"""A user's methods, which read an FMU's variables by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.fmu._description import Variable
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.user._code import PROBES, UserCode
from epi_lightning.systems.user._method import DOUBLE, Given, Method

_REFUSED = {
    "u": "an input is read by its name, like any other variable",
    "p": "a parameter is read by its name, like any other variable",
    "u_prev": "only l and c are given the previous control",
}


class Variables:
    """`x.level`, or `x["tank.level"]`."""

    def __init__(self, read: Callable[[Any], Tensor]) -> None:
        self.__read = read

    def __getitem__(self, name: Any) -> Tensor:
        return self.__read(name)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.__read(name)


class NamedMethod(Method):
    """Its "x" has a column for each variable that it `reads`, which a first call shows."""

    def __init__(self, code: UserCode, name: str, wiring: Wiring) -> None:
        offered = ("t", "u_prev") if name in ("l", "c") else ("t",)
        super().__init__(code, name, ("x",), lambda drawn: drawn, offered, _REFUSED)
        self._model, self._controls = wiring.model, [it.name for it in wiring.controls]
        self.reads: list[Variable] = []
        self._columns: dict[str, int] = {}
        self._is_first = True
        ones = torch.ones(PROBES, len(self._controls), dtype=DOUBLE)
        self({"x": ones, "u_prev": ones.clone(), "t": 0 * ones[:, 0]}, DOUBLE)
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

    def run(self, given: Given) -> Any:
        x = Variables(partial(self._read, given["x"]))
        u_prev = Variables(partial(self._read_previous, given["u_prev"]))
        return super().run(given | {"x": x, "u_prev": u_prev})
