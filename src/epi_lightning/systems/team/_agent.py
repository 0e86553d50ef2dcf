"""The methods of a user's `TeamSystem`, as functions of bodies.

A body is an agent's x, then its parameters, and the time if a method takes it.
"""

from typing import ClassVar

import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.team._public import TeamSystem
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._method import Given


class Agent(UserCode):
    signatures: ClassVar = {
        "start": Signature(("n", "side", "generator"), ("p",)),
        "apart": Signature(("x", "y"), ("p",)),
        **dict.fromkeys(("f", "l"), Signature(("x", "u"))),
        **dict.fromkeys(("c", "observe_neighbour"), Signature(("x", "y"))),
        **dict.fromkeys(("observe", "reached"), Signature(("x",))),
    }

    def __init__(self, user: TeamSystem) -> None:
        super().__init__(user)
        if not self.overrides("observe_neighbour", TeamSystem):
            del self.methods["observe_neighbour"]  # it calls f, and knows only (x, u)
        self.drawn = self.parameters.names
        if self.drawn and not self.takes("p"):
            raise ConfigError(
                f"{type(user).__name__} declares parameters, but no method takes them. "
                f"Add an argument `p`, and read p.{next(iter(self.parameters.shapes))}"
            )

    def starts(self, count: int, side: float, seed: int) -> Tensor:
        """Bodies, in float64."""
        generator = torch.Generator().manual_seed(seed)
        drawn = self.parameters.draw(count, generator)
        x = self("start", {"n": count, "side": side, "generator": generator, "p": drawn})
        if not x.isfinite().all():
            raise ConfigError(f"{self.label('start')} gave a state that is not finite")
        self.size = x.shape[1]
        return torch.cat([x.detach().double(), drawn, drawn.new_zeros(count, int(self.timed))], -1)

    def given(self, body: Tensor, other: Tensor | None = None, u: Tensor | None = None) -> Given:
        x, p = body[:, : self.size], body[:, self.size :]
        y = None if other is None else other[:, : self.size]
        return {"x": x, "y": y, "u": u, "p": p, "t": body[:, -1]}

    def at(self, method: str, body: Tensor, **others: Tensor) -> Tensor:
        """Of a body, and of `u` or the `other` body, with any leading axes."""
        flat = {name: it.flatten(0, -2).to(body.dtype) for name, it in others.items()}
        result = self(method, self.given(body.flatten(0, -2), **flat))
        if method == "c":  # a pair is as unsafe as its worst constraint
            result = result.amax(-1) if result.shape[1] > 1 else result[:, 0]
        return result.to(body.dtype).reshape(*body.shape[:-1], *result.shape[1:])

    def own_view(self, body: Tensor) -> Tensor:
        """By default, it includes the parameters that are not hidden, and the time."""
        seen = self.at("observe", body)
        if body.shape[-1] == self.size or self.overrides("observe", TeamSystem):
            return seen
        hidden = self.parameters.hidden
        shown = [at for at in range(self.size, body.shape[-1]) if at - self.size not in hidden]
        return torch.cat([seen, body[..., shown]], -1)
