"""Which of an FMU's variables a user's class controls, measures and draws."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.fmu._description import (
    EXCHANGE,
    OWN_TIME,
    START_TIME,
    Description,
    Variable,
)
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.signals._signals import Signals
from epi_lightning.systems.user._declarations import listed, numbers, picks, ranges, seen_by_each
from epi_lightning.systems.user._files import folder_of
from epi_lightning.systems.user._parameters import uniform

_MOST_LEVELS = 64


def describe(user: FMUSystem, kind: str | None = None) -> Description:
    """`kind` is for a class that chooses none."""
    if not isinstance(file := getattr(user, "fmu", None), (str, Path)):
        raise ConfigError(f"{type(user).__name__}.fmu must be the path of an .fmu file")
    path = (folder_of(user, "fmu") / Path(file).expanduser()).absolute()
    return Description(path, getattr(user, "kind", None) or kind)


class Wiring:
    """`parameters` last through an episode, and `starts` only begin it. Each is a (low, high)."""

    def __init__(self, user: FMUSystem, model: Description) -> None:
        self._user, self.model = user, model
        self.parameters: dict[Variable, np.ndarray] = {}
        self.starts: dict[Variable, np.ndarray] = {}
        self.fixed: dict[Variable, float] = {}
        self._read_times()
        self.levels = self._read_levels()
        self.controls = self._read_inputs()
        self.driven = self._read_signals()
        self.outputs = self._read_outputs()
        for member in ("start_bounds", "parameter_bounds"):
            for variable, bounds in self._table(member).items():
                self._take(member, variable, bounds)
        self._warm = self._read_warm_inputs()
        given = (*self.controls, *self.driven, *self.parameters, *self.fixed, *self._warm)
        self.inputs = [it for it in dict.fromkeys(given) if it.causality == "input"]

    def _label(self, member: str) -> str:
        return f"{type(self._user).__name__}.{member}"

    def variables(self, member: str, name: Any) -> list[Variable]:
        try:
            return list(self.model.variables(name).flat)
        except ConfigError as error:
            raise ConfigError(f"{self._label(member)}: {error}") from None

    def _entries(self, member: str, what: str) -> Iterator[tuple[Variable, str, Any]]:
        """Each variable that a member maps, with the entry's label and its value."""
        if not isinstance(given := getattr(self._user, member, None) or {}, Mapping):
            raise ConfigError(f"{self._label(member)} must map each name to {what}, not {given!r}")
        for name, entry in given.items():
            for variable in self.variables(member, name):
                yield variable, f"{self._label(member)}['{name}']", entry

    def _table(self, member: str, count: int | None = None) -> dict[Variable, np.ndarray]:
        table = {}
        for variable, label, entry in self._entries(member, "(low, high)"):
            table[variable] = ranges(label, [entry], count)[0]
            _require_held(label, variable, table[variable])
        return table

    def _read_times(self) -> None:
        warm_up = numbers(given := getattr(self._user, "warm_up", None) or 0)
        if warm_up is None or warm_up.ndim or warm_up < 0:
            raise ConfigError(f"{self._label('warm_up')} must be 0 or more seconds, not {given!r}")
        self.warm_up, start = float(warm_up), getattr(self._user, "start_time", None)
        (bounds,) = ranges(self._label("start_time"), [self.warm_up if start is None else start])
        self._last(START_TIME, bounds)
        if bounds.any():
            self.model.time = OWN_TIME

    def _read_warm_inputs(self) -> dict[Variable, float]:
        table, label = self._table("warm_up_inputs"), self._label("warm_up_inputs")
        if table and not self.warm_up:
            raise ConfigError(f"{label} has no effect without a warm_up")
        for variable, (low, high) in table.items():
            if variable.causality != "input" or low < high:
                raise ConfigError(
                    f"{label}: '{variable.name}' must be an input, with one value. "
                    f"The inputs of {self.model.name} are: {self.model.listed('input')}."
                )
        return {variable: float(low) for variable, (low, _) in table.items()}

    def _read_levels(self) -> dict[Variable, np.ndarray]:
        table = {}
        for variable, label, entry in self._entries("control_levels", "its values"):
            levels = numbers(list(entry)) if listed(entry) else None
            if levels is None or levels.ndim != 1 or len(set(levels)) < 2:
                raise ConfigError(f"{label} needs two or more numbers, not {entry!r}")
            _require_held(label, variable, levels)
            table[variable] = np.unique(levels)
        return table

    def _read_inputs(self) -> dict[Variable, np.ndarray]:
        controls, inputs = self._table("inputs", 1), self.model.listed("input")
        for variable, levels in self.levels.items():
            controls.setdefault(variable, levels[[0, -1]])
        if not controls:
            raise ConfigError(
                f"{self._label('inputs')} must map each control to its (low, high). "
                f"The inputs of {self.model.name} are: {inputs}."
            )
        for variable, (low, high) in controls.items():
            if variable.causality != "input":
                raise ConfigError(
                    f"{self._label('inputs')}: '{variable.name}' is no input of {self.model.name}, "
                    f"whose inputs are: {inputs}."
                )
            if variable.is_whole and variable not in self.levels:
                if high - low >= _MOST_LEVELS:
                    raise ConfigError(
                        f"{self._label('inputs')}: '{variable.name}' has over {_MOST_LEVELS} whole "
                        "numbers in its range. Choose among them with control_levels."
                    )
                self.levels[variable] = np.arange(low, high + 1)
        return controls

    def on_levels(self, u: np.ndarray) -> np.ndarray:
        """An actuator's gain cannot take a Boolean or an integer between its levels."""
        u = u.copy()
        for column, control in enumerate(self.controls):
            if control.is_whole:
                levels = self.levels[control]
                u[:, column] = levels[np.abs(u[:, column, None] - levels).argmin(-1)]
        return u

    def _read_signals(self) -> list[Variable]:
        """The inputs that they drive. The first sample is one of the `starts`, and is not drawn."""
        model, driven = self.model, []
        self.signals = Signals(self._user, getattr(self._user, "signals", None))
        model.signals = {}
        for number, name in enumerate(self.signals.names, 1):
            variable = Variable(name, START_TIME.number - number)
            if name in self.signals.sources and name in model:
                variable, *others = self.variables("signals", name)
                if others or variable.causality != "input" or variable in self.controls:
                    raise ConfigError(
                        f"{self._label('signals')}: '{name}' is a variable of {model.name}, and no "
                        "single input that is free. Name one of those, or choose a new name. "
                        f"Its inputs are: {model.listed('input')}."
                    )
                driven.append(variable)
                usual, most = variable.start or 0.0, variable.limits[1]
                self.starts[variable] = np.array([usual, usual + 1 if usual < most else usual - 1])
            model.signals[name] = replace(variable, unit="")
        return driven

    def _read_outputs(self) -> dict[str, Variable]:
        names: Any = getattr(self._user, "outputs", None)
        names = [names] if isinstance(names, str) else list(names) if listed(names) else []
        if not names:
            raise ConfigError(
                f"{self._label('outputs')} must list what is measured. "
                f"The outputs of {self.model.name} are: {self.model.listed('output')}."
            )
        outputs: dict[str, Variable] = {}
        for name in names:
            found = self.variables("outputs", name)
            outputs |= {name: found[0]} if len(found) == 1 else {it.name: it for it in found}
        return outputs | self.model.signals

    def _take(self, member: str, variable: Variable, bounds: np.ndarray) -> None:
        label, model = f"{self._label(member)}: '{variable.name}'", self.model
        if variable in (*self.controls, *self.drawn, *self.fixed):
            raise ConfigError(f"{label} is already set, as a control, a signal or a drawn value")
        lasting = variable.causality in ("parameter", "input")
        if member == "parameter_bounds" and not lasting:
            raise ConfigError(
                f"{label} is no parameter of {model.name}, whose parameters are: "
                f"{model.listed('parameter')}."
            )
        if not (variable.settable or (variable in model.states and model.kind == EXCHANGE)):
            raise ConfigError(
                f"{label} is computed by {model.name}, so its start cannot be set. Name the state "
                f"or the parameter that decides it. Its states: {model.listed('state')}. "
                f"Its parameters: {model.listed('parameter')}."
            )
        if lasting:
            self._last(variable, bounds)
        else:
            self.starts[variable] = bounds

    def _last(self, variable: Variable, bounds: np.ndarray) -> None:
        if bounds[0] == bounds[1]:
            self.fixed[variable] = float(bounds[0])
        else:
            self.parameters[variable] = bounds

    @property
    def drawn(self) -> dict[Variable, np.ndarray]:
        return self.parameters | self.starts

    def draw(self, count: int, generator: torch.Generator) -> np.ndarray:
        """Each whole number of a range is as likely as any other."""
        bounds = np.reshape(list(self.drawn.values()), (-1, 2))
        whole = np.array([it.is_whole for it in self.drawn], dtype=bool)
        drawn = uniform(bounds + np.outer(whole, [-0.5, 0.5]), count, generator).numpy()
        return np.where(whole, drawn.round().clip(*bounds.T) + 0.0, drawn)

    def given(self, u: np.ndarray, drawn: np.ndarray, warming: bool = False) -> dict[Variable, Any]:
        """Each value that we set, of one episode or a batch.

        `u` is the controls and then the `driven` inputs, or else those have their first samples.
        `drawn` may lack the last starts.
        """
        given = {
            it: it.start if it in self.driven else sum(ends) / 2 for it, ends in self.starts.items()
        }
        given |= self.fixed | dict(zip(self.drawn, drawn.T, strict=False))
        given |= zip((*self.controls, *self.driven), u.T, strict=False)
        return given | self._warm if warming else given

    def output(self, member: str, name: Any) -> list[int]:
        names = list(self.outputs)
        if name not in (*names, *(it.partition("[")[0] for it in names)):
            hint = suggest(str(name), names)
            raise ConfigError(f"{self._label(member)}: {name!r} is not among the outputs. {hint}")
        return picks(self._label(member), name, names)

    def disturbances(self) -> dict[int, Any]:
        """By each state's index."""
        found, states = {}, self.model.states
        for variable, label, deviation in self._entries("disturbances", "a deviation"):
            if variable not in states:
                raise ConfigError(
                    f"{label} is no continuous state of {self.model.name}, whose states are: "
                    f"{self.model.listed('state')}."
                )
            found[states.index(variable)] = deviation
        return found

    def views(self, agents: int) -> list[list[int]]:
        """Each agent's indices into the outputs."""
        if (sees := getattr(self._user, "sees", None)) is None:
            return [list(range(len(self.outputs)))] * agents
        views = self.signals.seen(seen_by_each(self._label("sees"), sees, agents))
        return [[it for name in view for it in self.output("sees", name)] for view in views]

    def constant(self, variable: Variable) -> float | None:
        """Its value, if it is a parameter or an input that nothing moves."""
        if variable in (*self.controls, *self.parameters):
            return None
        is_given = variable.causality in ("parameter", "structuralParameter", "input")
        return self.fixed.get(variable, variable.start if is_given else None)


def _require_held(label: str, variable: Variable, values: np.ndarray) -> None:
    least, most = variable.limits
    if values.min() < least or values.max() > most:
        raise ConfigError(f"{label} goes past the FMU's own limits, {least:g} to {most:g}")
    if variable.is_whole and (values % 1).any():
        raise ConfigError(f"{label} is of type {variable.type}, so it takes only whole numbers")
