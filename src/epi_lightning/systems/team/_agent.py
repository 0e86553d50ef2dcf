"""The methods of a user's `TeamSystem`, as functions of bodies.

A body is an agent's x, then its parameters and the time, each if a method takes it.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.team._public import TeamSystem
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._method import DOUBLE, Given, Method
from epi_lightning.systems.user._parameters import Drawn, Parameters
from epi_lightning.systems.user._rows import require_separate_rows
from epi_lightning.systems.user._spelling import names_in_use

# For each method: the arguments that it must take, and those that it may add by name.
_ARGUMENTS = {
    "start": (("n", "side", "generator"), ("p",)),
    **dict.fromkeys(("f", "l"), (("x", "u"), ("t", "p"))),
    **dict.fromkeys(("c", "observe_neighbour"), (("x", "y"), ("t", "p"))),
    **dict.fromkeys(("observe", "reached"), (("x",), ("t", "p"))),
    "apart": (("x", "y"), ("p",)),
}
_REFUSED = {"t": "every episode starts at 0"}


class Agent:
    def __init__(self, code: UserCode) -> None:
        self._code = code
        self.methods = {
            name: Method(code, name, usual, self._p, offered, _REFUSED)
            for name, (usual, offered) in _ARGUMENTS.items()
            if hasattr(code.user, name)
        }
        for method in self.methods.values():
            method.copies = True  # a pair's rows are views of one another
        roles = {role for method in self.methods.values() for role in method.roles}
        self.timed = "t" in roles
        self._parameters = Parameters(code) if "p" in roles else None
        declared = {it for it in ("parameter_bounds", "draw_parameters") if code.declared(it)}
        if self._parameters is None and declared - names_in_use(code.user):
            code.warn(
                f"{type(code.user).__name__} declares parameters, but no method takes `p`, so "
                "none is drawn."
            )
        self.drawn = self._parameters.names if self._parameters else []
        self.size = 0  # of x, once `start` has given one

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def _p(self, drawn: Tensor) -> Drawn:
        assert self._parameters is not None
        return self._parameters.named(drawn)

    def starts(self, count: int, side: float, seed: int) -> Tensor:
        """Bodies, in float64."""
        generator, drawn = torch.Generator().manual_seed(seed), torch.zeros(count, 0, dtype=DOUBLE)
        if self._parameters:
            drawn = self._parameters.draw(count, generator)
        given = {"n": count, "side": side, "generator": generator, "p": drawn.clone()}
        x = self._code.as_state("start", self.methods["start"].run(given), count, "state")
        if not x.isfinite().all():
            raise ConfigError(f"{self._code.label('start')} gave a state that is not finite")
        self.size = x.shape[1]
        return torch.cat([x.detach().double(), drawn, drawn.new_zeros(count, int(self.timed))], -1)

    def _given(self, method: str, body: Tensor, second: Tensor | None = None) -> Given:
        given = {"x": body}
        if second is not None:
            role = _ARGUMENTS[method][0][1]
            given[role] = second[:, : self.size] if role == "y" else second
        if self._parameters or self.timed:
            given |= {"x": body[:, : self.size], "p": body[:, self.size :], "t": body[:, -1]}
        return given

    def __call__(self, method: str, *arguments: Tensor) -> Tensor:
        """Of a body, and of the controls or the other body, with any leading axes."""
        first, flat = arguments[0], [it.flatten(0, -2) for it in arguments]
        result = self.methods[method](self._given(method, *flat), first.dtype)
        result = self._shaped(method, result, len(flat[0]))
        return result.to(first.dtype).reshape(*first.shape[:-1], *result.shape[1:])

    def _shaped(self, method: str, result: Any, count: int) -> Tensor:
        code = self._code
        if method == "f":
            return code.as_state(method, result, count, self.size)
        if method in ("observe", "observe_neighbour"):
            return code.shaped(method, code.components(method, count, result), (count, "size"))
        return code.column(method, count, result)

    def probe(self, method: str, *arguments: Tensor) -> None:
        """It raises now, with its name, if it fails or returns the wrong shape."""
        result = self.methods[method].probe(self._given(method, *arguments))
        self._shaped(method, result, len(arguments[0]))

    def find_slips(self, method: str, *samples: Tensor) -> None:
        """On `SAMPLES` rows of each argument, which vary as starts alone may not."""

        def values(rows: np.ndarray) -> Tensor:
            given = self._given(method, *(it[rows] for it in samples))
            return self._shaped(method, self.methods[method](given, DOUBLE), len(rows))

        with suppress(ConfigError):
            self.methods[method].watched(self._given(method, *samples), DOUBLE)
        require_separate_rows(self._code, method, values)

    def own_view(self, body: Tensor) -> Tensor:
        """By default, it includes the parameters that are not hidden, and the time."""
        seen = self("observe", body)
        if body.shape[-1] == self.size or self._code.overrides("observe", TeamSystem):
            return seen
        hidden = self._parameters.hidden if self._parameters else []
        shown = [at for at in range(self.size, body.shape[-1]) if at - self.size not in hidden]
        return torch.cat([seen, body[..., shown]], -1)
