"""Damped discs that reach goals, cover landmarks or chase a prey without touching.

The state is every position, every velocity, then the prey's position and velocity if any.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from epi_lightning._numerics import peak_fraction
from epi_lightning._problem import KnownTerms, Slopes
from epi_lightning.config.schema._tasks import ParticlesConfig
from epi_lightning.systems.core._noise import Drawn
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.integration._quadrature import interval_grid
from epi_lightning.tasks._layouts import with_random_layout

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._plant import Plant

_GRID_SPACING = 0.04  # s
_TRAINING_SPACING = 0.12  # s
_PREY_PARTS = 4  # of an interval, where its noise is drawn beforehand
_MOST_PAIRS = 400  # of an agent and another thing; more would take long to compile
_NOTHING_NEAR = -1.0  # c of an agent that is alone in an empty plane


def _planes(points: np.ndarray) -> np.ndarray:
    """[episodes, pairs of x and y] as [2, pairs, episodes]: NumPy is quick on a long last axis."""
    return np.ascontiguousarray(points.reshape(len(points), -1, 2).T, dtype=float)


def _square_length(planes: np.ndarray) -> np.ndarray:
    return planes[0] * planes[0] + planes[1] * planes[1]


def _length(offset: Tensor) -> Tensor:
    # The floor keeps the gradient finite where two points coincide.
    return (offset[..., 0].square() + offset[..., 1].square() + 1e-18).sqrt()


class Particles(System):
    config: ParticlesConfig
    drawing = "particles"
    _spacing = _GRID_SPACING

    def __init__(self, config: ParticlesConfig) -> None:
        self.config = config = with_random_layout(config) if config.random_layout.agents else config
        self.agents = self.constraints = agents = len(config.starts)
        self.action_sizes = (2,) * agents
        self.disturbed = self.has_prey = config.objective == "prey"
        self.goals = np.array(config.goals, dtype=float)
        self.obstacles = np.array(config.obstacles, dtype=float).reshape(-1, 3)

        # Discs are the agents, then the obstacles. A pair is an agent and a later disc.
        discs = agents + len(self.obstacles)
        radii = np.concatenate([np.full(agents, config.radius), self.obstacles[:, 2]])
        first, second = np.triu_indices(discs, 1)
        self._first, self._second = first[first < agents], second[first < agents]
        self._reach = radii[self._first] + radii[self._second]
        self._pairs_of = np.array(
            [np.flatnonzero((self._first == i) | (self._second == i)) for i in range(agents)]
        )
        self._contact = torch.tensor(config.radius + radii).repeat(agents, 1)
        self._contact[range(agents), range(agents)] = -torch.inf
        self._view = self._observation_indices()
        self.disturbance_draws = (_PREY_PARTS, 2) if self.has_prey else (0, 0)

    def plant(self) -> "Plant | None":
        small = self.agents * (self.agents + len(self.obstacles) + len(self.goals)) <= _MOST_PAIRS
        if self.config.integrator != "exact" or not small:
            return None
        from epi_lightning.systems.kernel._traced import traced_once
        from epi_lightning.tasks._chase import TracedChase

        return traced_once(self, TracedChase) if self.has_prey else traced_once(self)

    def for_training(self) -> "Particles":
        coarse = copy.copy(self)
        coarse._spacing = _TRAINING_SPACING
        return coarse

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        jitter, n = self.config.start_jitter, self.agents
        physics = np.zeros((episodes, 4 * n + 4 * self.has_prey))
        physics[:, : 2 * n] = np.ravel(self.config.starts)
        physics[:, : 2 * n] += rng.uniform(-jitter, jitter, (episodes, 2 * n))
        if self.has_prey:
            physics[:, -4:-2] = self.goals[0]
        return physics

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        n, damping = self.agents, self.config.damping
        position, velocity = _planes(physics[:, : 2 * n]), _planes(physics[:, 2 * n : 4 * n])
        cruise = _planes(action) * (self.config.gain / damping)
        # Each path is position + drift * t + surplus * (1 - exp(-damping * t)).
        if self.config.integrator == "exact":
            drift, surplus = cruise, (velocity - cruise) / damping
            relaxed = -np.expm1(-damping * dt)
        else:
            drift, surplus, relaxed = velocity, np.zeros_like(velocity), damping * dt
        spacing = dt.max() / (_PREY_PARTS - 1) if isinstance(rng, Drawn) else self._spacing
        times, weights = interval_grid(dt, spacing)
        motion = np.array([position, drift, surplus])
        path = self._path(motion[:, :, None], times[:, None])  # [2, points, agents, episodes]
        end = [path[:, -1], velocity + (cruise - velocity) * relaxed]

        captured: np.ndarray | bool = False
        if self.has_prey:
            prey, prey_velocity = self._move_prey(physics[:, -4:], times, rng)
            distance = np.sqrt(_square_length(path - prey))
            captured = distance.min((0, 1)) < self.config.radius + self.config.prey_radius
            end += [prey[:, -1], prey_velocity]
        elif self.config.objective == "spread":
            apart = path[:, :, :, None] - self.goals.T[:, None, None, :, None]
            distance = np.sqrt(_square_length(apart).min(1))
        else:
            distance = np.sqrt(_square_length(path - self.goals.T[:, None, :, None]))
        worst, at_end = self._overlaps(motion, times)
        reached = np.concatenate(end, 1).T.reshape(physics.shape)
        return Outcome(reached, weights @ distance.sum(1), worst, at_end, captured=captured)

    def _path(self, motion: np.ndarray, times: np.ndarray) -> np.ndarray:
        position, drift, surplus = motion
        return position + drift * times - surplus * np.expm1(-self.config.damping * times)

    def _overlaps(self, motion: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each agent's deepest overlap during the interval, and its overlap at the end."""
        episodes = times.shape[1]
        if not len(self._first):
            return (np.full((episodes, self.agents), _NOTHING_NEAR),) * 2
        discs = np.zeros((3, 2, self.agents + len(self.obstacles), episodes))
        discs[:, :, : self.agents] = motion
        discs[0, :, self.agents :] = self.obstacles[:, :2].T[..., None]
        relative = discs.take(self._first, 2) - discs.take(self._second, 2)
        apart = _square_length(self._path(relative[:, :, None], times[:, None]))
        nearest = _square_length(self._path(relative, peak_fraction(-apart) * times[-1]))
        overlaps = self._reach[:, None] - np.sqrt([np.minimum(nearest, apart.min(0)), apart[-1]])
        worst, at_end = overlaps.take(self._pairs_of, 1).max(2)
        return worst.T.copy(), at_end.T.copy()

    def _move_prey(
        self, prey: np.ndarray, times: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The prey's path [2, points, 1, episodes] and last velocity [2, 1, episodes]."""
        step, bound = times[1, :, None], self.config.prey_bound
        memory = np.exp(-self.config.prey_rate * step)
        velocity = rng.standard_normal((*times.shape, 2))
        if isinstance(rng, Drawn):
            velocity[1:] = rng.piece().swapaxes(0, 1)
        velocity *= self.config.prey_deviation * np.sqrt(1 - memory**2)
        velocity[0] = prey[:, 2:]
        for point in range(1, len(times)):
            velocity[point] += memory * velocity[point - 1]
        free = prey[:, :2] + (velocity.cumsum(0) - (velocity + velocity[0]) / 2) * step
        # The process is symmetric, so folding the free path is the same as reflecting it.
        phase = (free + bound) % (4 * bound) - 2 * bound
        path = (bound - np.abs(phase)).transpose(2, 0, 1)[:, :, None]
        return path, _planes(-np.sign(phase[-1]) * velocity[-1])

    def _observation_indices(self) -> tuple[Tensor, Tensor, Tensor]:
        """An observation is differences of entries of [state, 0, goals, obstacle centres]."""
        n = self.agents
        zero = 2 * n + 2 * self.has_prey
        goals = range(zero + 1, zero + 1 + len(self.goals))
        obstacles = range(goals.stop, goals.stop + len(self.obstacles))
        rows = []
        for i in range(n):
            others = [j for j in range(n) if j != i]
            if self.has_prey:
                aims = [(2 * n, i), (2 * n + 1, zero)]
            elif self.config.objective == "spread":
                aims = [(goal, i) for goal in goals]
            else:
                aims = [(goals[i], i)]
            relative = [(disc, i) for disc in (*obstacles, *others)]
            rows.append([(n + i, zero), (i, zero), *aims, *relative])
            rows[-1] += [(n + j, zero) for j in others]
        pairs = 2 * torch.tensor(rows).movedim(-1, 0)[..., None] + torch.arange(2)
        fixed = np.concatenate([np.zeros(2), self.goals.ravel(), self.obstacles[:, :2].ravel()])
        return pairs[0].flatten(), pairs[1].flatten(), torch.tensor(fixed)

    def observe(self, state: Tensor) -> Tensor:
        plus, minus, fixed = (tensor.to(state.device) for tensor in self._view)
        flat = state.reshape(-1, state.shape[-1])
        known = torch.cat([flat.T, fixed.to(state.dtype)[:, None].expand(-1, len(flat))])
        view = known.index_select(0, plus) - known.index_select(0, minus)
        return view.T.reshape(*state.shape[:-1], self.agents, -1)

    def constraint(self, state: Tensor) -> Tensor:
        return self.own_constraint(state.unsqueeze(-2).expand(*state.shape[:-1], self.agents, -1))

    def own_constraint(self, states: Tensor) -> Tensor:
        if not len(self._first):
            return _NOTHING_NEAR + 0 * states[..., 0]
        position = self._positions(states)  # [..., whose view, agent, 2]
        centres = states.new_tensor(self.obstacles[:, :2]).expand(*states.shape[:-1], -1, -1)
        own = position.diagonal(dim1=-3, dim2=-2).transpose(-1, -2).unsqueeze(-2)
        distance = _length(torch.cat([position, centres], -2) - own)
        return (self._contact.to(states) - distance).amax(-1)

    def _positions(self, state: Tensor) -> Tensor:
        return state[..., : 2 * self.agents].unflatten(-1, (self.agents, 2))

    def _dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        velocity = state[..., 2 * self.agents : 4 * self.agents]
        rates = [velocity, self.config.gain * action - self.config.damping * velocity]
        if self.has_prey:
            rates += [state[..., -2:], -self.config.prey_rate * state[..., -2:]]
        return torch.cat(rates, -1)

    def _slopes(self, state: Tensor, action: Tensor) -> Slopes:
        """f is linear, so its values at the unit vectors are its slopes."""
        sizes = [state.shape[-1], action.shape[-1]]
        matrix = self._dynamics(*torch.eye(sum(sizes)).split(sizes, -1)).T
        rows, columns = matrix.numpy().nonzero()
        return Slopes(rows, columns, matrix[rows, columns].to(state).expand(len(state), -1))

    def _cost(self, state: Tensor, action: Tensor) -> Tensor:
        position = self._positions(state)
        goals = state[..., None, -4:-2] if self.has_prey else state.new_tensor(self.goals)
        if self.config.objective == "spread":
            return _length(position.unsqueeze(-2) - goals).amin(-2).sum(-1)
        return _length(position - goals).sum(-1)

    def known_terms(self) -> KnownTerms:
        known = super().known_terms()
        return replace(known, dynamics=self._dynamics, slopes=self._slopes, cost=self._cost)

    def metrics(self, record: Record) -> dict[str, float]:
        terms = len(self.goals) if self.config.objective == "spread" else self.agents
        x, y = (record.physics[1:, :, axis : 2 * self.agents : 2, None] for axis in (0, 1))
        distance = np.hypot(x - self.obstacles[:, 0], y - self.obstacles[:, 1])
        depth = self.config.radius + self.obstacles[:, 2] - distance
        proximity = 0.5 * np.where(depth > 0, 20 * depth, 0.5 * depth)
        metrics = {
            "mean_distance": float((record.cost / record.dt.sum(0)).mean() / terms),
            "proximity_cost": float(proximity.sum((0, 2, 3)).mean()),
        }
        if self.has_prey:
            metrics["capture_rate"] = float(record.captured.any(0).mean())
        return metrics
