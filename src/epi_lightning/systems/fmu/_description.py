"""What an FMU says of itself. Nothing here runs its code."""

import difflib
import zipfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, MissingExtraError

EXCHANGE, CO_SIMULATION = "model_exchange", "co_simulation"
_MOST_LISTED = 20


@dataclass(frozen=True)
class Variable:
    name: str
    reference: int  # which its aliases share
    unit: str = ""
    causality: str = "local"
    start: float | None = None
    settable: bool = False  # before initialisation
    continuous: bool = True
    follows_inputs: bool = False  # at once, for all that the FMU says
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


TIME = Variable("t", -1, causality="independent")


def _is_real(found: Any) -> bool:
    return found.type in ("Real", "Float64") and not found.shape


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
        self.has_events = model.numberOfEventIndicators > 0
        interfaces = {EXCHANGE: model.modelExchange, CO_SIMULATION: model.coSimulation}
        self.kinds = [name for name, interface in interfaces.items() if interface]
        self.kind = self._chosen(kind, model.numberOfContinuousStates)
        interface = interfaces[self.kind]
        self.identifier = interface.modelIdentifier
        self.single_instance = interface.canBeInstantiatedOnlyOncePerProcess
        self.binary = self._find_binary(files)
        self.fixed_step = self.kind == CO_SIMULATION and (
            not interface.canHandleVariableCommunicationStepSize
        )
        experiment = model.defaultExperiment
        step = getattr(interface, "fixedInternalStepSize", 0) or getattr(experiment, "stepSize", 0)
        self.step = float(step or 0)
        self.tolerance = float(getattr(experiment, "tolerance", 0) or 0) or None

        self._found = {it.name: it for it in model.modelVariables}
        self._indirect = {
            it.variable.valueReference
            for it in model.outputs
            if _is_real(it.variable)
            and it.dependencies is not None
            and all(other.causality != "input" for other in it.dependencies)
        }
        states = [it.variable.derivative for it in model.derivatives]
        self.states = [part for it in states for part in self._parts(it)]

    def _chosen(self, kind: str | None, states: int) -> str:
        if not self.kinds:
            raise ConfigError(f"{self.name} offers neither Model Exchange nor Co-Simulation")
        if kind is None:
            kind = self.kinds[-1 if self.has_events or not states else 0]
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

    def _parts(self, state: Any) -> list[Variable]:
        """An array's elements have no reference, so only Model Exchange reaches them."""
        if _is_real(state):
            return [self._variable(state)]
        count = int(np.prod(state.shape)) * (self.kind == EXCHANGE)
        return [Variable(f"{state.name}[{index + 1}]", -2) for index in range(count)]

    def _variable(self, found: Any) -> Variable:
        def attribute(name: str) -> Any:
            return getattr(found, name) or getattr(found.declaredType, name, None)

        if found.causality == "independent":
            return TIME
        varies = found.variability in ("continuous", "discrete")
        return Variable(
            found.name,
            found.valueReference,
            attribute("unit") or "",
            found.causality,
            None if found.start is None else float(found.start),
            settable=found.start is not None and found.variability != "constant",
            continuous=found.variability == "continuous",
            follows_inputs=varies and found.valueReference not in self._indirect,
            limits=(float(attribute("min") or "-inf"), float(attribute("max") or "inf")),
        )

    def variable(self, name: Any) -> Variable:
        if not isinstance(name, str):
            raise ConfigError(f"an FMU's variables go by their names, not by {name!r}")
        if (found := self._found.get(name)) is None:
            if name == TIME.name:
                return TIME
            raise ConfigError(f"{self.name} has no variable '{name}'. {self._hint(name)}")
        if not _is_real(found):
            what = "an array" if found.shape else f"of type {found.type}"
            raise ConfigError(
                f"'{name}' of {self.name} is {what}, "
                "and only single variables of type Real or Float64 can be named"
            )
        return self._variable(found)

    def _hint(self, name: str) -> str:
        known = {it.lower(): it for it in self._found}
        endings = [it for it in known if it.endswith(f".{name.lower()}")]
        if nearest := endings or difflib.get_close_matches(name.lower(), known, 1, 0.55):
            return f"Did you mean '{known[nearest[0]]}'?"
        return f"Its outputs are: {self.listed('output')}."

    def listed(self, causality: str) -> str:
        names = [name for name, it in self._found.items() if it.causality == causality]
        return ", ".join(names[:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED)) or "none"
