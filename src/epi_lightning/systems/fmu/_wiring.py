"""Which of an FMU's variables a user's class controls, measures and draws."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.fmu._description import EXCHANGE, TIME, Description, Variable
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.user._declarations import listed, ranges, seen_by_each
from epi_lightning.systems.user._files import folder_of


class Wiring:
    """`parameters` last through an episode, and `starts` only begin it. Each is a (low, high)."""

    def __init__(self, user: FMUSystem) -> None:
        self._user = user
        if not isinstance(file := getattr(user, "fmu", None), (str, Path)):
            raise ConfigError(f"{self._label('fmu')} must be the path of an .fmu file")
        path = (folder_of(user, "fmu") / Path(file).expanduser()).absolute()
        self.model = Description(path, getattr(user, "kind", None))
        self.controls = self._read_inputs()
        self.outputs = self._read_outputs()
        self.parameters: dict[Variable, np.ndarray] = {}
        self.starts: dict[Variable, np.ndarray] = {}
        self.fixed: dict[Variable, float] = {}
        for member in ("start_bounds", "parameter_bounds"):
            for variable, bounds in self._table(member).items():
                self._take(member, variable, bounds)

    def _label(self, member: str) -> str:
        return f"{type(self._user).__name__}.{member}"

    def _variable(self, member: str, name: Any) -> Variable:
        try:
            return self.model.variable(name)
        except ConfigError as error:
            raise ConfigError(f"{self._label(member)}: {error}") from None

    def _table(self, member: str, count: int | None = None) -> dict[Variable, np.ndarray]:
        given, table = getattr(self._user, member, None) or {}, {}
        if not isinstance(given, Mapping):
            raise ConfigError(
                f"{self._label(member)} must map each name to (low, high), not {given!r}"
            )
        for name, entry in given.items():
            variable, label = self._variable(member, name), f"{self._label(member)}['{name}']"
            table[variable] = low, high = ranges(label, [entry], count)[0]
            least, most = variable.limits
            if low < least or high > most:
                raise ConfigError(f"{label} goes past the FMU's own limits, {least:g} to {most:g}")
        return table

    def _read_inputs(self) -> dict[Variable, np.ndarray]:
        controls, inputs = self._table("inputs", 1), self.model.listed("input")
        if not controls:
            raise ConfigError(
                f"{self._label('inputs')} must map each control to its (low, high). "
                f"The inputs of {self.model.name} are: {inputs}."
            )
        for variable in controls:
            if variable.causality != "input":
                raise ConfigError(
                    f"{self._label('inputs')}: '{variable.name}' is no input of {self.model.name}, "
                    f"whose inputs are: {inputs}."
                )
        return controls

    def _read_outputs(self) -> dict[str, Variable]:
        names: Any = getattr(self._user, "outputs", None)
        names = [names] if isinstance(names, str) else list(names) if listed(names) else []
        if not names:
            raise ConfigError(
                f"{self._label('outputs')} must list what is measured. "
                f"The outputs of {self.model.name} are: {self.model.listed('output')}."
            )
        variables = [self._variable("outputs", name) for name in names]
        return dict(zip(names, variables, strict=True))

    def _take(self, member: str, variable: Variable, bounds: np.ndarray) -> None:
        label, model = f"{self._label(member)}: '{variable.name}'", self.model
        taken = (*self.controls, *self.parameters, *self.starts, *self.fixed)
        if variable.reference in (it.reference for it in taken):
            raise ConfigError(f"{label} is already set, as a control or a drawn value")
        lasting = variable.causality in ("parameter", "input")
        is_state = variable.reference in (it.reference for it in model.states)
        if member == "parameter_bounds" and not lasting:
            raise ConfigError(
                f"{label} is no parameter of {model.name}, whose parameters are: "
                f"{model.listed('parameter')}."
            )
        if not (variable.settable or (is_state and model.kind == EXCHANGE)):
            raise ConfigError(
                f"{label} is computed by {model.name}, so its start cannot be set. Name the state "
                f"or the parameter that decides it. Its parameters: {model.listed('parameter')}."
            )
        if not lasting:
            self.starts[variable] = bounds
        elif bounds[0] == bounds[1]:
            self.fixed[variable] = float(bounds[0])
        else:
            self.parameters[variable] = bounds

    def output(self, member: str, name: Any) -> int:
        names = list(self.outputs)
        if name not in names:
            hint = suggest(str(name), names)
            raise ConfigError(f"{self._label(member)}: {name!r} is not among the outputs. {hint}")
        return names.index(name)

    def views(self, agents: int) -> list[list[int]]:
        """Each agent's indices into the outputs."""
        if (sees := getattr(self._user, "sees", None)) is None:
            return [list(range(len(self.outputs)))] * agents
        views = seen_by_each(self._label("sees"), sees, agents)
        return [[self.output("sees", name) for name in view] for view in views]

    def constant(self, variable: Variable) -> float | None:
        """Its value, if it is a parameter or an input that nothing moves."""
        moved = (it.reference for it in (*self.controls, *self.parameters, TIME))
        if variable.reference in moved:
            return None
        for other, value in self.fixed.items():
            if other.reference == variable.reference:
                return value
        return variable.start if variable.causality in ("parameter", "input") else None
