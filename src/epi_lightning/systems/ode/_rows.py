"""A user's methods as functions of rows of physics, or of the states that begin them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from epi_lightning.systems.ode._controls import Controls
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.ode._layout import Layout
from epi_lightning.systems.user._gradients import finite
from epi_lightning.systems.user._method import Given


@dataclass(frozen=True)
class Rows:
    equations: Equations
    layout: Layout
    controls: Controls

    def given(self, rows: Tensor, u: Tensor | None = None) -> Given:
        """Each argument that a method may take. By default u is what the rows hold."""
        layout = self.layout
        drawn = [column for column in layout.drawn if column < rows.shape[1]]
        return {
            "x": rows[:, : layout.size].contiguous(),
            "u": rows[:, layout.acting] if u is None else u,
            "u_prev": rows[:, layout.previous],
            "p": rows[:, drawn],
            "t": None if layout.time is None else rows[:, layout.time],
        }

    def __call__(self, method: str, rows: Tensor, u: Tensor | None = None) -> Tensor:
        return self.equations(method, self.given(rows, u))

    @torch.no_grad()
    def at(self, method: str, physics: np.ndarray) -> np.ndarray:
        return self(method, torch.from_numpy(physics.copy())).detach().numpy().astype(float)

    def flag(self, method: str, physics: np.ndarray) -> np.ndarray:
        if method not in self.equations:
            return np.zeros(len(physics), dtype=bool)
        return self.at(method, physics) > 0

    def held(
        self, physics: np.ndarray, u: np.ndarray
    ) -> Callable[[str, np.ndarray, np.ndarray], np.ndarray]:
        """A method's values for these episodes, at any states and times into the interval."""
        given = self.given(torch.from_numpy(physics), torch.from_numpy(u))
        began = physics[:, self.layout.time] if self.equations.timed else None

        def values(method: str, x: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            t = None if began is None else torch.from_numpy(began + elapsed)
            result = self.equations(method, given | {"x": torch.from_numpy(x), "t": t})
            return (result.detach() if result.requires_grad else result).numpy()

        return values

    def term(self, method: str, state: Tensor, action: Tensor | None = None) -> Tensor:
        """A method as a function of states [..., d] and flat actions, on any device."""
        flat, u, controls = state.reshape(-1, state.shape[-1]).cpu(), None, self.controls
        if action is not None:
            u = action.reshape(-1, action.shape[-1]).cpu()
            u = u[:, controls.used] if controls.count < controls.width else u
            u = flat.new_tensor(controls.centre) + flat.new_tensor(controls.half_range) * u
        for given in (flat, u):
            if given is not None and given.requires_grad:
                given.register_hook(lambda slope: None if slope is None else finite(slope))
        result = self(method, flat, u).to(state)
        if method in ("l", "final_cost") and not result.requires_grad and flat.requires_grad:
            result = result + 0 * flat[:, 0].to(state)  # a constant cost, as for least time
        return result.reshape(state.shape[:-1] + result.shape[1:])

    def rate(self, state: Tensor, action: Tensor) -> Tensor:
        """Of the whole state."""
        rate, layout = self.term("f", state, action), self.layout
        if layout.width == layout.size:
            return rate
        rest = rate.new_zeros(*rate.shape[:-1], layout.width - layout.size)
        if layout.time is not None:
            rest[..., layout.time - layout.size] = 1.0
        return torch.cat([rate, rest], -1)
