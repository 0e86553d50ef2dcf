"""Two masses on springs, with state (x1, v1, x2, v2), that must keep x1 - x2 <= gap."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from epi_lightning._numerics import peak_fraction
from epi_lightning._problem import KnownTerms
from epi_lightning.config.schema._tasks import OscillatorConfig
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.integration._quadrature import interval_grid

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._plant import Plant

_GRID_SPACING = 0.02  # s
_SIGMOID_SHARPNESS = 20.0  # of the paper's smooth violation signal, 1/m


class Oscillator(System):
    config: OscillatorConfig
    drawing = "oscillator"
    action_sizes = (1, 1)

    def __init__(self, config: OscillatorConfig) -> None:
        self.config = config
        self.score_scale = config.score_scale
        self.A = np.kron(np.eye(2), [[0.0, 1.0], [-config.stiffness, -config.damping]])
        self.B = np.kron(np.eye(2), [[0.0], [1.0]])
        springs = np.eye(2) + config.coupling * np.array([[1.0, -1.0], [-1.0, 1.0]])
        self.Q = np.kron(springs, [[1.0, 0.0], [0.0, 0.0]])
        self.R = config.control_weight * np.eye(2)

    def plant(self) -> "Plant | None":
        from epi_lightning.systems.kernel._traced import traced_once

        return None if self.config.integrator == "euler" else traced_once(self)

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        if self.config.start is not None:
            return np.tile(np.array(self.config.start, dtype=float), (episodes, 1))
        return rng.uniform(self.config.start_low, self.config.start_high, (episodes, 4))

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        force = self.config.max_force * action[..., 0]
        times, weights = interval_grid(dt, _GRID_SPACING)
        position, velocity = self._flow(physics, force, dt, times)
        lead = position[..., 0] - position[..., 1]
        at_peak, _ = self._flow(physics, force, dt, peak_fraction(lead) * dt)
        worst = np.maximum(lead.max(0), at_peak[:, 0] - at_peak[:, 1])
        state_cost = (position**2).sum(-1) + self.config.coupling * lead**2
        return Outcome(
            np.stack([position[-1], velocity[-1]], -1).reshape(-1, 4),
            weights @ state_cost + self.config.control_weight * (force**2).sum(-1),
            worst[:, None] - self.config.gap,
            lead[-1, :, None] - self.config.gap,
        )

    def _flow(
        self, physics: np.ndarray, force: np.ndarray, dt: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and velocities [..., n, 2] at `times` [..., n] into the interval."""
        stiffness, decay = self.config.stiffness, self.config.damping / 2
        position, velocity, t = physics[:, ::2], physics[:, 1::2], times[..., None]
        if self.config.integrator == "euler":
            acceleration = force - stiffness * position - 2 * decay * velocity
            last_velocity = velocity + acceleration * dt[:, None]
            return position + last_velocity * t, velocity + acceleration * t
        # An imaginary frequency covers overdamping, and sinc the critical case.
        angle = np.emath.sqrt(stiffness - decay**2) * t
        envelope = np.exp(-decay * t)
        cosine, sine = envelope * np.cos(angle).real, envelope * t * np.sinc(angle / np.pi).real
        rest = force / stiffness
        stretch = position - rest
        return (
            rest + stretch * cosine + (velocity + decay * stretch) * sine,
            velocity * cosine - (stiffness * stretch + decay * velocity) * sine,
        )

    def observe(self, state: Tensor) -> Tensor:
        return torch.stack([state, state.roll(2, -1)], -2)

    def constraint(self, state: Tensor) -> Tensor:
        return state[..., :1] - state[..., 2:3] - self.config.gap

    def _dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        force = self.config.max_force * action
        return state @ state.new_tensor(self.A.T) + force @ state.new_tensor(self.B.T)

    def _cost(self, state: Tensor, action: Tensor) -> Tensor:
        effort = self.config.control_weight * (self.config.max_force * action).square()
        return (state @ state.new_tensor(self.Q) * state).sum(-1) + effort.sum(-1)

    def known_terms(self) -> KnownTerms:
        return replace(super().known_terms(), dynamics=self._dynamics, cost=self._cost)

    def metrics(self, record: Record) -> dict[str, float]:
        smooth = np.tanh(_SIGMOID_SHARPNESS / 2 * record.constraint_at_end)  # 2 sigmoid - 1
        return {"smooth_violation": float(smooth.mean())}
