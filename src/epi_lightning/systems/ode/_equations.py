"""The methods of a user's `ODESystem`, and the starts of its episodes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.external._generators import global_generators, own_generators, positions
from epi_lightning.systems.integration._integrator import Flow
from epi_lightning.systems.ode._controls import Controls
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.signals._signals import Signals
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._declarations import ranges
from epi_lightning.systems.user._method import PROBES, Given
from epi_lightning.systems.user._parameters import uniform

ENDS = "terminated", "succeeded", "final_cost", "final_constraint"


class Equations(UserCode):
    signatures: ClassVar = {
        "f": Signature(("x", "u")),
        "l": Signature(("x", "u"), ("t", "p", "u_prev")),
        "c": Signature(("x",), ("t", "p", "u", "u_prev")),
        "start": Signature(("n", "generator"), ("p",)),
        **dict.fromkeys(("observe", *ENDS), Signature(("x",))),
    }
    unshown: Sequence[str] = ()  # columns of "p" after those `shown`, and no part of the state

    def __init__(self, user: Any) -> None:
        self.user = user
        self.signals = Signals(user, self.declared("signals"))
        super().__init__(user, self.signals.names)
        self.controls, self.shown = Controls(self), self.parameters.names
        self.agents = len(self.controls.sizes)
        self.has_an_end = "final_cost" in self or "final_constraint" in self
        if not self.takes("p") and (fixed := [it for it in self.shown if it in dir(user)]):
            raise ConfigError(
                f"{self.label(fixed[0])} stays as it is, and no method takes the drawn value. "
                f"Add an argument `p`, and read p.{fixed[0]}"
            )

    def declared(self, member: str) -> Any:
        default = vars(ODESystem).get(member) if member in ("start", "observe", *ENDS) else None
        value = super().declared(member)
        return None if getattr(value, "__func__", value) is default else value

    @cached_property
    def _start_bounds(self) -> np.ndarray:
        label = self.label("start_bounds")
        if (given := self.declared("start_bounds")) is None:
            raise ConfigError(
                f"{label} must give each component's (low, high) at the start, "
                "unless the class defines start(n, generator)"
            )
        bounds, named = ranges(label, given), len(self.names("state_names"))
        low, high = bounds[0, 0], bounds[-1, 0]
        if len(bounds) != 2 or any(map(np.ndim, given)) or not low < high or named > 1:
            return bounds
        if not named:
            raise ConfigError(
                f"{label} = ({low:g}, {high:g}) is ambiguous. Write [({low:g}, {high:g})] for one "
                f"component in that range, or [({low:g}, {low:g}), ({high:g}, {high:g})] for two "
                "fixed ones"
            )
        return np.array([[low, high]])

    def start(
        self, count: int, generator: torch.Generator, signals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """x and "p", in float64. What the `signals` show comes last of the `shown`."""
        drawn = torch.cat([self.parameters.draw(count, generator), signals], -1)
        if "start" not in self.methods:
            return uniform(self._start_bounds, count, generator), drawn
        x = self("start", {"n": count, "generator": generator, "p": drawn})
        return x.detach().double(), drawn

    def accept(self, flow: Flow, given: Callable[[], Given]) -> None:
        """Told of each path that the integrator took from the `given` rows. It may fail some."""

    @cached_property
    def generators(self) -> list[Any]:
        """All that its methods may draw from. A rare draw shows in no result, but it does here."""
        return global_generators() + own_generators(self.user)

    def probe_starts(self, signals: Tensor) -> None:
        x, drawn = self.start(PROBES, torch.Generator().manual_seed(0), signals)
        u, self.size = torch.tensor(self.controls.first).repeat(PROBES, 1), x.shape[1]
        self.probe(given := {"x": x, "u": u, "u_prev": u, "p": drawn, "t": x.new_zeros(PROBES)})
        own = [name for name in "fc" if name in self.methods]
        self.single_precision = [it for it in own if self(it, given).dtype == torch.float32]
        # An f that draws noise can be neither differenced nor integrated under error control.
        before = positions(self.generators)
        same = "f" not in own or torch.equal(*(self("f", given).nan_to_num() for _ in "12"))
        self.repeatable = same and positions(self.generators) == before
        has_finals = "final_constraint" in self
        self.final_names = self.constraint_names("final_constraint", "final") if has_finals else ()
