"""An FMU and its user's methods, in the form of an ODE's equations."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from epi_lightning.systems.fmu._cosimulation import CoSimulation
from epi_lightning.systems.fmu._description import TIME, Variable
from epi_lightning.systems.fmu._exchange import RATES, Exchange
from epi_lightning.systems.fmu._named import NamedMethod
from epi_lightning.systems.fmu._pool import Pool, references
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.user._adapter import UserSystem
from epi_lightning.systems.user._code import PROBES
from epi_lightning.systems.user._method import Given
from epi_lightning.systems.user._parameters import Parameters, uniform
from epi_lightning.systems.user._rows import require_separate_rows, undisturbed_generators

_OPTIONAL = "terminated", "succeeded", "final_cost", "final_constraint"


class FMUEquations(Equations, ABC):
    """An FMU does not say whether it depends on time, so the time is always in the state."""

    components: list[Variable]  # of x

    def __init__(self, system: UserSystem, wiring: Wiring, pool: Pool, first: np.ndarray) -> None:
        self._system, self._wiring, self._first_control = system, wiring, torch.tensor(first)
        names = ["l", "c", *(it for it in _OPTIONAL if getattr(system.user, it, None) is not None)]
        named = {name: NamedMethod(system, name, wiring) for name in names}
        self.methods = dict(named)
        self._variables = {name: method.reads for name, method in named.items()}
        self._variables["observe"] = list(wiring.outputs.values())
        self.views = wiring.views(len(system.action_sizes))
        self.timed = self.repeatable = True
        self.has_an_end = "final_cost" in self or "final_constraint" in self
        self.final_names, self.single_precision, self.parameters = (), [], Parameters(system)
        self.shown, self.unshown = [it.label for it in wiring.parameters], []
        self._bounds = np.reshape([*wiring.parameters.values(), *wiring.starts.values()], (-1, 2))

        roles = {
            "x": wiring.model.states,
            "p": wiring.parameters,
            "u": wiring.controls,
            "t": [TIME],
        }
        self._places = {
            it.reference: (role, column)
            for role, variables in roles.items()
            for column, it in enumerate(variables)
        }
        read = {it.reference: it for variables in self._variables.values() for it in variables}
        self._constants = {key: wiring.constant(it) for key, it in read.items()}
        # Those that only the FMU can work out.
        self.computed = [
            it
            for key, it in read.items()
            if key not in self._places and self._constants[key] is None
        ]
        direct = {it.reference for it in self.computed if it.follows_inputs}
        direct |= {it.reference for it in wiring.controls}
        if any(
            it.reference in direct
            for name in self._variables.keys() - {"l"}
            for it in self._variables[name]
        ):
            named["c"].roles += ("u",)  # which makes the state hold the acting controls
        self._connect(pool)
        self.size = len(self.components)

    @abstractmethod
    def _connect(self, pool: Pool) -> None:
        """Choose the `components`, and give the `computed` variables their places."""

    def __contains__(self, method: str) -> bool:
        return method in self._variables

    def _part(self, role: str, given: Given) -> Tensor:
        return given["t"][:, None] if role == "t" else given[role]

    def columns(self, method: str, given: Given) -> Tensor:
        """What it reads, [n, variables]."""
        x, parts, columns = given["x"], dict[str, Tensor](), []
        for variable in self._variables[method]:
            if variable.reference not in self._places:
                columns.append(x.new_full((len(x),), self._constants[variable.reference]))
                continue
            role, column = self._places[variable.reference]
            if role not in parts:
                parts[role] = self._part(role, given).to(x.dtype)
            columns.append(parts[role][:, column])
        return torch.stack(columns, -1) if columns else x[:, :0]

    def __call__(self, method: str, given: Given) -> Tensor:
        x = self.columns(method, given)
        if method == "observe":
            return self._shaped(method, [x[:, view] for view in self.views], x)
        return super().__call__(method, given | {"x": x})

    def probe(self) -> None:
        """Each method raises now, with its name, if it fails or returns the wrong shape."""
        given = self._at_start(*self.start(PROBES, torch.Generator().manual_seed(0)))
        for name, method in self.methods.items():
            x = self.columns(name, given)
            self._shaped(name, method.probe(given | {"x": x}), x)

    def find_slips(self, samples: Given) -> None:
        def values(method: str, rows: np.ndarray) -> Tensor:
            return self(method, {role: it[rows] for role, it in samples.items()})

        with undisturbed_generators():
            for name in self.methods:
                require_separate_rows(self._system, name, partial(values, name))


class ExchangeEquations(FMUEquations):
    """x is the FMU's continuous states, and any other variable is a function of them."""

    def _connect(self, pool: Pool) -> None:
        self.components, self.fmu = self._wiring.model.states, Exchange(self._wiring, pool)
        self._wanted = references(self.computed)
        self._places |= {it.reference: ("y", column) for column, it in enumerate(self.computed)}

    def points(self, given: Given) -> Tensor:
        x, u = given["x"], given["u"]
        u = u if u.shape[1] else self._first_control.expand(len(x), -1)  # where none follows it
        return torch.cat([x, u, given["p"], given["t"][:, None]], -1)

    def _part(self, role: str, given: Given) -> Tensor:
        if role == "y":
            return self.fmu.term(self.points(given), self._wanted)
        return super()._part(role, given)

    def __call__(self, method: str, given: Given) -> Tensor:
        if method == "f":
            return self.fmu.term(self.points(given), RATES)
        return super().__call__(method, given)

    def start(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        drawn = uniform(self._bounds, count, generator)
        return torch.from_numpy(self.fmu.start(drawn.numpy())), drawn[:, : len(self.shown)]


class CoSimulationEquations(FMUEquations):
    """x is the states that the FMU lists, and then every other variable that is read.

    What an episode drew ends in its start values and its ticket, which are no part of the state.
    """

    def _connect(self, pool: Pool) -> None:
        states = self._wiring.model.states
        self.components = [*states, *self.computed]
        self.fmu = CoSimulation(self._wiring, pool, self.components)
        self.unshown = [*(f"first {it.name}" for it in self._wiring.starts), "ticket"]
        columns = list(enumerate(self.computed, len(states)))
        self._places |= {it.reference: ("x", column) for column, it in columns}
        self.direct = [column for column, it in columns if it.follows_inputs]

    def start(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        drawn = uniform(self._bounds, count, generator).numpy()
        x, tickets = self.fmu.start(drawn)
        return torch.from_numpy(x), torch.from_numpy(np.column_stack([drawn, tickets]))
