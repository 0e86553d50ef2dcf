"""An FMU and its user's methods, in the form of an ODE's equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu._cosimulation import CoSimulation
from epi_lightning.systems.fmu._description import OWN_TIME, START_TIME, TIME, Variable
from epi_lightning.systems.fmu._exchange import Exchange
from epi_lightning.systems.fmu._named import NamedMethod
from epi_lightning.systems.fmu._points import Points, Witnesses
from epi_lightning.systems.fmu._pool import Pool
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.integration._integrator import Flow
from epi_lightning.systems.ode._equations import ENDS, Equations
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._method import Given
from epi_lightning.systems.user._results import views

_AS_FOR_AN_ODE = "control_rate_bounds", "initial_control", "constraint_names", "signals"
_REMEDIES = {
    "u": "an input is read by its name, like any other variable",
    "p": "a parameter is read by its name, like any other variable",
}


class FMUEquations(Equations, ABC):
    """An FMU does not say whether it depends on time, so the time is always in the state."""

    signatures: ClassVar = {
        **dict.fromkeys("lc", Signature(("x",), ("t", "p", "u_prev"), _REMEDIES)),
        **dict.fromkeys(ENDS, Signature(("x",), ("t", "p"), _REMEDIES)),
    }
    timed = True
    components: list[Variable]  # of x

    def __init__(self, user: Any, wiring: Wiring) -> None:
        self._wiring, self._variables = wiring, {"observe": list(wiring.outputs.values())}
        super().__init__(user)
        self.views = wiring.views(len(self.controls.sizes))
        self.shown = [it.label for it in wiring.parameters]

        roles = {
            "x": wiring.model.states,
            "p": wiring.parameters,
            "u": wiring.controls,
            "t": [TIME, OWN_TIME],
            "signals": wiring.model.signals.values(),
        }
        self._places = {
            it: (role, column)
            for role, variables in roles.items()
            for column, it in enumerate(variables)
        }
        self._constants = {
            it: wiring.constant(it) for each in self._variables.values() for it in each
        }
        # Those that only the FMU can work out.
        self.computed = [
            it for it, value in self._constants.items() if it not in self._places and value is None
        ]
        direct = {*wiring.controls, *(it for it in self.computed if it.follows_inputs)}
        if any(direct.intersection(self._variables[it]) for it in self._variables.keys() - {"l"}):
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
            case "control_levels":
                levels = self._wiring.levels
                return {at: levels[it] for at, it in enumerate(controls) if it in levels}
            case "disturbances":
                return self._wiring.disturbances()
            case "state_names":
                return [it.label for it in self.components]
        return super().declared(member) if member in (*_AS_FOR_AN_ODE, *self.signatures) else None

    @abstractmethod
    def connect(self, pools: list[Pool]) -> None:
        """Add to the `pools`, choose the `components`, and give `computed` variables places."""

    def __contains__(self, method: str) -> bool:
        return method in self._variables

    def _part(self, role: str, given: Given) -> Tensor:
        if role == "signals":
            return given["p"][:, len(self.shown) - len(self.signals.names) : len(self.shown)]
        if role != "t":
            return given[role]
        began = self._wiring.fixed.get(START_TIME)
        began = given["p"][:, self._places[START_TIME][1]] if began is None else began
        return torch.stack([given["t"], began + given["t"]], -1)

    def columns(self, method: str, given: Given) -> Tensor:
        """What it reads, [n, variables]."""
        x, parts, columns = given["x"], dict[str, Tensor](), []
        for variable in self._variables[method]:
            if variable not in self._places:
                columns.append(x.new_full((len(x),), self._constants[variable]))
                continue
            role, column = self._places[variable]
            if role not in parts:
                parts[role] = self._part(role, given).to(x.dtype)
            columns.append(parts[role][:, column])
        return torch.stack(columns, -1) if columns else x[:, :0]

    def arguments(self, method: str, given: Given) -> Given:
        return given | dict.fromkeys("xp", self.columns(method, given))

    def inputs(self, given: Given) -> Tensor:
        """The controls, and then the signals that drive inputs."""
        u, shown = given["u"], self._part("signals", given)
        if not u.shape[1]:  # nothing that is read follows it
            u = shown.new_tensor(self.controls.first).expand(len(u), -1)
        return torch.cat([u, shown[:, [self._places[it][1] for it in self._wiring.driven]]], -1)

    def _draw(self, count: int, generator: torch.Generator, signals: Tensor) -> np.ndarray:
        drawn, order = self._wiring.draw(count, generator), list(self._wiring.drawn)
        for variable in self._wiring.driven:
            drawn[:, order.index(variable)] = signals[:, self._places[variable][1]].numpy()
        return drawn

    def __call__(self, method: str, given: Given) -> Tensor:
        if method != "observe":
            return super().__call__(method, given)
        x = self.columns(method, given)
        return views(method, [x[:, view] for view in self.views], len(x), len(self.views))


class ExchangeEquations(FMUEquations):
    """x is the FMU's continuous states, and any other variable is a function of them."""

    def connect(self, pools: list[Pool]) -> None:
        given = self._wiring, self.controls.first
        pools += (own := (Points(*given), Witnesses(*given)))
        self.components, self.fmu = self._wiring.model.states, Exchange(*own, self.computed)
        self.shown += [*(f"first {it.label}" for it in self.fmu.lasting), *self.signals.names]
        self._places |= {it: ("y", column) for column, it in enumerate(self.computed)}

    def points(self, given: Given) -> Tensor:
        drawn = given["p"][:, : len(self.shown) - len(self.signals.names)]
        return torch.cat([given["x"], self.inputs(given), drawn, given["t"][:, None]], -1)

    def _part(self, role: str, given: Given) -> Tensor:
        if role == "y":
            return self.fmu.term(self.points(given), rates=False)
        return super()._part(role, given)

    def __call__(self, method: str, given: Given) -> Tensor:
        if method == "f":
            return self.fmu.term(self.points(given), rates=True)
        return super().__call__(method, given)

    def start(
        self, count: int, generator: torch.Generator, signals: Tensor
    ) -> tuple[Tensor, Tensor]:
        drawn = self._draw(count, generator, signals)
        x, kept = self.fmu.start(drawn), drawn[:, : len(self.shown) - signals.shape[1]]
        return torch.from_numpy(x), torch.cat([torch.from_numpy(kept), signals], -1)

    def accept(self, flow: Flow, given: Callable[[], Given]) -> None:
        self.fmu.follow(self.points(given()).numpy(), flow)


class CoSimulationEquations(FMUEquations):
    """x is the states that the FMU lists, and then every other variable that is read.

    What an episode drew ends in its start values and its ticket, which are no part of the state.
    """

    def connect(self, pools: list[Pool]) -> None:
        pools.append(pool := Pool(self._wiring, self.controls.first))
        states = self._wiring.model.states
        self.components = [*states, *self.computed]
        self.fmu = CoSimulation(pool, self.components)
        self.shown += self.signals.names
        self.unshown = [*(f"first {it.name}" for it in self._wiring.starts), "ticket"]
        columns = list(enumerate(self.computed, len(states)))
        self._places |= {it: ("x", column) for column, it in columns}
        self.direct = [column for column, it in columns if it.follows_inputs]

    def start(
        self, count: int, generator: torch.Generator, signals: Tensor
    ) -> tuple[Tensor, Tensor]:
        drawn = self._draw(count, generator, signals)
        x, tickets = self.fmu.start(drawn)
        parameters, starts = np.split(drawn, [len(self._wiring.parameters)], -1)
        return torch.from_numpy(x), torch.from_numpy(np.c_[parameters, signals, starts, tickets])
