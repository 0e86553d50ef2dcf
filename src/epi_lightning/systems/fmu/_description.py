"""What an FMU says of itself. Nothing here runs its code."""

import difflib
import zipfile
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, MissingExtraError

EXCHANGE, CO_SIMULATION = "model_exchange", "co_simulation"
_MOST_LISTED = 20
_WHOLE = [f"{sign}Int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "U")]
# The types that hold numbers in each version of FMI, with NumPy's name for each.
TYPES = {
    2: {"Real": "float64", "Integer": "int32", "Boolean": "int32"},
    3: {it: it.lower() for it in ("Float64", "Float32", *_WHOLE)} | {"Boolean": "uint8"},
}
_MIRRORED = "_D_outputAlias_"  # OpenModelica's prefix for a state that is also an output


@dataclass(frozen=True)
class Variable:
    """One number. It equals its aliases."""

    name: str = field(compare=False)
    number: int  # its value reference
    type: str = ""
    element: int = 0  # of an array
    unit: str = field(default="", compare=False)
    causality: str = field(default="local", compare=False)
    start: float | None = field(default=None, compare=False)
    settable: bool = field(default=False, compare=False)  # before initialisation
    continuous: bool = field(default=True, compare=False)
    # At once, for all that the FMU says.
    follows_inputs: bool = field(default=False, compare=False)
    limits: tuple[float, float] = field(default=(-np.inf, np.inf), compare=False)

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def is_whole(self) -> bool:
        return "Int" in self.type or self.type == "Boolean"


# The time into an episode, the FMU's own time, and that at which the episode starts.
TIME, OWN_TIME, START_TIME = Variable("t", -1), Variable("time", -2), Variable("start_time", -3)


def _number(word: str) -> float:
    return float({"true": "1", "false": "0"}.get(word, word))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED)) or "none"


class Description:
    """Of one kind of one file."""

    def __init__(self, path: Path, kind: str | None) -> None:
        if not find_spec("fmpy"):
            raise MissingExtraError("An FMU", "fmu")
        import fmpy

        if not path.is_file():
            raise ConfigError(f"there is no file {path}")
        try:
            with zipfile.ZipFile(path) as archive:
                files = archive.namelist()
            # Exporters break the schema in ways that do no harm.
            model = fmpy.read_model_description(path, validate=False)
        except Exception as error:
            raise ConfigError(f"{path} cannot be read as an FMU: {error}") from error
        self.path, self.name, self.token = path, path.name, model.guid
        self.version = model.fmiMajorVersion
        if self.version < 2:
            raise ConfigError(
                f"{self.name} is of FMI {model.fmiVersion}. Export it for FMI 2 or 3."
            )
        self.indicators = model.numberOfEventIndicators
        self.time = TIME  # what its independent variable stands for
        self.signals: dict[str, Variable] = {}  # the user's, which are read as its own are
        self.fatal = ""  # the message, once it has reported a fatal error
        interfaces = {EXCHANGE: model.modelExchange, CO_SIMULATION: model.coSimulation}
        self.kinds = [name for name, interface in interfaces.items() if interface]
        self.kind = self._chosen(kind, model.numberOfContinuousStates)
        interface = interfaces[self.kind]
        self.identifier = interface.modelIdentifier
        self.single_instance = interface.canBeInstantiatedOnlyOncePerProcess
        self.binary = self._find_binary(files)
        self.completes_steps = getattr(interface, "needsCompletedIntegratorStep", False)
        own_step, experiment = (
            getattr(interface, "fixedInternalStepSize", 0),
            model.defaultExperiment,
        )
        self.step = float(own_step or 0) or float(getattr(experiment, "stepSize", 0) or 0)
        varies = getattr(interface, "canHandleVariableCommunicationStepSize", True)
        self.fixed_step = bool(float(own_step or 0)) or not varies
        self.tolerance = float(getattr(experiment, "tolerance", 0) or 0) or None
        self.log_categories = tuple(it.name for it in model.logCategories)
        self._read_variables(model)

    def _read_variables(self, model: Any) -> None:
        self._declared = model.modelVariables
        self._found = {it.name: it for it in model.modelVariables}
        for it in model.modelVariables:
            if it.type == "Clock" and it.causality == "input":
                raise ConfigError(
                    f"{self.name} has the input clock '{it.name}', and nothing here would make it "
                    "tick. Export it with the sampling inside, as a Co-Simulation without clocks."
                )
        # Of several aliases, only one has the start value.
        with_starts_last = sorted(model.modelVariables, key=lambda it: it.start is not None)
        self._owners = {self._key(it): it for it in with_starts_last}
        self._indirect = {
            self._key(it.variable)
            for it in model.outputs
            if it.dependencies is not None
            and all(other.causality != "input" for other in it.dependencies)
        }
        states = [it.variable.derivative for it in model.derivatives]
        self.states = [part for it in states for part in self._elements(it, it.name)]
        for state in states:
            if (name := state.name.replace(_MIRRORED, "")) in self._found:
                self._found[name] = state

    def _chosen(self, kind: str | None, states: int) -> str:
        if not self.kinds:
            raise ConfigError(f"{self.name} offers neither Model Exchange nor Co-Simulation")
        if kind is None:
            kind = self.kinds[0 if states else -1]
        if kind not in self.kinds:
            offered = " or ".join(map(repr, self.kinds))
            raise ConfigError(f"the kind of {self.name} can be {offered}, not {kind!r}")
        if kind == EXCHANGE and not states:
            raise ConfigError(f"{self.name} has no continuous state. {self.remedy}")
        return kind

    @property
    def remedy(self) -> str:
        """For a model that is no plain ODE."""
        if CO_SIMULATION in self.kinds:
            return f"Set kind = '{CO_SIMULATION}' in the class."
        return "Export it for Co-Simulation."

    def _find_binary(self, files: list[str]) -> str:
        import fmpy

        platform = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        binary = f"binaries/{platform}/{self.identifier}{fmpy.sharedLibraryExtension}"
        if binary in files:
            return binary
        folders = [it.split("/") for it in files if it.startswith("binaries/")]
        others = sorted({parts[1] for parts in folders if len(parts) > 2 and parts[-1]})
        sources = any(it.startswith("sources/") and it.endswith(".c") for it in files)
        raise ConfigError(
            f"{self.name} has no binary for this platform ({binary})"
            + (f", only for {', '.join(others)}" if others else "")
            + f". Export it for {platform}"
            + (", or compile its sources with `fmpy compile`." if sources else ".")
        )

    def _key(self, found: Any) -> tuple[str, int]:
        whole = "Integer" if self.version == 2 else "Int64"
        return whole if found.type == "Enumeration" else found.type, found.valueReference

    def _elements(self, found: Any, name: str) -> list[Variable]:
        def attribute(name: str) -> Any:
            return getattr(found, name) or getattr(found.declaredType, name, None)

        kind, number = key = self._key(found)
        owner, places = self._owners[key], list(np.ndindex(found.shape))
        starts = [_number(it) for it in (owner.start or "").split()]
        least, most = ("0", "1") if kind == "Boolean" else ("-inf", "inf")
        least = "0" if kind.startswith("UInt") else least
        is_rigid = owner.variability == "constant" or owner.causality == "structuralParameter"
        varies = found.variability in ("continuous", "discrete")
        name = name.replace(_MIRRORED, "")
        return [
            Variable(
                f"{name}[{','.join(str(it + 1) for it in place)}]" if place else name,
                *(number, kind, element, attribute("unit") or "", owner.causality),
                start=starts[element % len(starts)] if starts else None,
                settable=owner.start is not None and not is_rigid,
                continuous=found.variability == "continuous" and kind[0] in "RF",  # a float
                follows_inputs=varies and key not in self._indirect,
                limits=(float(attribute("min") or least), float(attribute("max") or most)),
            )
            for element, place in enumerate(places)
        ]

    def __contains__(self, name: str) -> bool:
        return name in self._found or name.rpartition("[")[0] in self._found

    def siblings(self, variable: Variable) -> list[Variable]:
        """The elements of its array, or itself."""
        owner = self._owners[variable.type, variable.number]
        return self._elements(owner, owner.name)

    def variables(self, name: Any) -> np.ndarray:
        """What the name stands for, in the shape of an array, or else with no axis."""
        if not isinstance(name, str):
            raise ConfigError(f"an FMU's variables go by their names, not by {name!r}")
        if name in self.signals:
            return np.array(self.signals[name])
        whole = name if name in self._found else name.rpartition("[")[0]
        if (found := self._found.get(whole)) is None:
            if name in (TIME.name, OWN_TIME.name):
                return np.array(TIME if name == TIME.name else self.time)
            raise ConfigError(f"{self.name} has no variable '{name}'. {self._hint(name)}")
        if found.causality == "independent":
            return np.array(self.time)
        if self._key(found)[0] not in TYPES[self.version]:
            raise ConfigError(f"'{name}' of {self.name} is of type {found.type}, and no number")
        elements = self._elements(found, whole)
        if whole == name:
            return np.array(elements).reshape(found.shape)
        if not (chosen := [it for it in elements if it.name == name.replace(" ", "")]):
            known = _listed([it.name for it in elements])
            raise ConfigError(f"{self.name} has no variable '{name}', only {known}")
        return np.array(chosen[0])

    def calculated(self) -> list[Variable]:
        """What it works out once, as it initialises."""
        return [
            element
            for (kind, _), it in self._owners.items()
            if it.variability in ("fixed", "tunable") and it.initial != "exact"
            if kind in TYPES[self.version]
            for element in self._elements(it, it.name)
        ]

    def _hint(self, name: str) -> str:
        known = {it.lower(): it for it in self._found}
        endings = [it for it in known if it.endswith(f".{name.lower()}")]
        if nearest := endings or difflib.get_close_matches(name.lower(), known, 1, 0.55):
            return f"Did you mean '{known[nearest[0]]}'?"
        return f"Its outputs are: {self.listed('output')}."

    def listed(self, causality: str) -> str:
        if causality == "state":
            return _listed([it.name for it in self.states])
        return _listed([it.name for it in self._declared if it.causality == causality])
