"""An FMU and its user's methods, in the form of an ODE's equations."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu._cosimulation import CoSimulation
from epi_lightning.systems.fmu._description import TIME, Variable
from epi_lightning.systems.fmu._exchange import RATES, Exchange
from epi_lightning.systems.fmu._named import NamedMethod
from epi_lightning.systems.fmu._pool import Pool, references
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.ode._equations import ENDS, Equations
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._method import Given
from epi_lightning.systems.user._parameters import uniform
from epi_lightning.systems.user._results import views

_AS_FOR_AN_ODE = "control_rate_bounds", "initial_control", "constraint_names"
_REMEDIES = {
    "u": "an input is read by its name, like any other variable",
    "p": "a parameter is read by its name, like any other variable",
}


class FMUEquations(Equations, ABC):
    """An FMU does not say whether it depends on time, so the time is always in the state."""

    signatures: ClassVar = {
        **dict.fromkeys("lc", Signature(("x",), ("t", "u_prev"), _REMEDIES)),
        **dict.fromkeys(ENDS, Signature(("x",), ("t",), _REMEDIES)),
    }
    timed = True
    components: list[Variable]  # of x

    def __init__(self, user: Any, wiring: Wiring) -> None:
        self._wiring, self._variables = wiring, {"observe": list(wiring.outputs.values())}
        super().__init__(user)
        self.views = wiring.views(len(self.controls.sizes))
        self.shown = [it.label for it in wiring.parameters]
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
            self.methods["c"].roles += ("u",)  # which makes the state hold the acting controls

    def _method(self, name: str, signature: Signature) -> NamedMethod:
        method = NamedMethod(self.user, name, signature, self._wiring)
        self._variables[name] = method.reads
        return method

    def declared(self, member: str) -> Any:
        """What an ODE would declare."""
        controls = self._wiring.controls
        match member:
            case "action_sizes":
                sizes = getattr(self.user, member, None) or (len(controls),)
                if np.ndim(sizes) != 1 or np.sum(sizes) != len(controls):
                    raise ConfigError(
                        f"{self.label(member)} must share out the {len(controls)} inputs, "
                        f"as {(1,) * len(controls)} would, not {sizes!r}"
                    )
                return sizes
            case "control_names":
                return [it.label for it in controls]
            case "control_bounds":
                return list(controls.values())
            case "state_names":
                return [it.label for it in self.components]
        return super().declared(member) if member in (*_AS_FOR_AN_ODE, *self.signatures) else None

    @abstractmethod
    def connect(self, pool: Pool) -> None:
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

    def arguments(self, method: str, given: Given) -> Given:
        return given | {"x": self.columns(method, given)}

    def __call__(self, method: str, given: Given) -> Tensor:
        if method != "observe":
            return super().__call__(method, given)
        x = self.columns(method, given)
        return views(method, [x[:, view] for view in self.views], len(x), len(self.views))


class ExchangeEquations(FMUEquations):
    """x is the FMU's continuous states, and any other variable is a function of them."""

    def connect(self, pool: Pool) -> None:
        self.components, self.fmu = self._wiring.model.states, Exchange(self._wiring, pool)
        self._wanted = references(self.computed)
        self._places |= {it.reference: ("y", column) for column, it in enumerate(self.computed)}

    def points(self, given: Given) -> Tensor:
        x, u = given["x"], given["u"]
        if not u.shape[1]:  # nothing that is read follows it
            u = x.new_tensor(self.controls.first).expand(len(x), -1)
        return torch.cat([x, u, given["p"], given["t"][:, None]], -1)

    def _part(self, role: str, given: Given) -> Tensor:
        if role == "y":
            return self.fmu.term(self.points(given), self._wanted)
        return super()._part(role, given)

    def __call__(self, method: str, given: Given) -> Tensor:
        if method == "f":
            return self.fmu.term(self.points(given), RATES)
        return super().__call__(method, given)

    def start(
        self, count: int, generator: torch.Generator, signals: Tensor
    ) -> tuple[Tensor, Tensor]:
        drawn = uniform(self._bounds, count, generator)
        return torch.from_numpy(self.fmu.start(drawn.numpy())), drawn[:, : len(self.shown)]


class CoSimulationEquations(FMUEquations):
    """x is the states that the FMU lists, and then every other variable that is read.

    What an episode drew ends in its start values and its ticket, which are no part of the state.
    """

    def connect(self, pool: Pool) -> None:
        states = self._wiring.model.states
        self.components = [*states, *self.computed]
        self.fmu = CoSimulation(self._wiring, pool, self.components)
        self.unshown = [*(f"first {it.name}" for it in self._wiring.starts), "ticket"]
        columns = list(enumerate(self.computed, len(states)))
        self._places |= {it.reference: ("x", column) for column, it in columns}
        self.direct = [column for column, it in columns if it.follows_inputs]

    def start(
        self, count: int, generator: torch.Generator, signals: Tensor
    ) -> tuple[Tensor, Tensor]:
        drawn = uniform(self._bounds, count, generator).numpy()
        x, tickets = self.fmu.start(drawn)
        return torch.from_numpy(x), torch.from_numpy(np.column_stack([drawn, tickets]))
