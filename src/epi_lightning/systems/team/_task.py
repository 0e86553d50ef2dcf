"""Teams of like agents, each of which senses and meets only its neighbours.

`physics` holds each component of every agent, whatever else the task keeps, and last the time.
A body is one agent or obstacle: its position first, and its radius last if bodies are `sized`.
Learners see neighbourhoods: an agent's own body, then the body in each of its slots.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import peak_fraction
from epi_lightning._problem import EMPTY_SLOT, KnownTerms, Problem, TeamSpec
from epi_lightning.config._validate import MAX_STEPS
from epi_lightning.config.schema._teams import TeamConfig, clock_lasting
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.integration._quadrature import interval_grid
from epi_lightning.systems.team._neighbours import nearest, pairs_within

_OUT_OF_SIGHT = 3.0  # sensing radii, at which an empty slot holds a copy of the agent itself
_LAYOUT_TRIES = 5


def length(offset: Tensor) -> Tensor:
    # The floor keeps the gradient finite where two points coincide.
    return (offset.square().sum(-1) + 1e-18).sqrt()


class Team(System):
    kind = "team"
    drawing = "team"
    config: TeamConfig
    team: TeamSpec
    body_names: tuple[str, ...]
    observation_names: tuple[str, ...] = ()
    one_agents_controls: tuple[tuple[str, float, float], ...]  # name, low and high
    nothing_near: float  # the least c: that of a body at the edge of the sensing radius
    grid_spacing: float  # s

    def __init__(self, config: TeamConfig, team: TeamSpec) -> None:
        self.team, self._given = team, config
        self.agents = self.constraints = agents = config.agents
        self.side = (agents / config.density) ** (1 / team.dimensions)
        self.duration = np.inf
        if config.seconds_per_metre:
            self.duration = config.seconds_per_metre * self.side
            mean_dt = config.clock.mean_interval
            if self.duration > MAX_STEPS * mean_dt:
                raise ConfigError(
                    f"an evaluation of {self.duration:.3g} s takes over {MAX_STEPS:,} steps. "
                    "Lower task.seconds_per_metre, or lengthen task.clock's intervals"
                )
            config = replace(config, clock=clock_lasting(config.clock, self.duration, mean_dt))
        self.config = config
        names, low, high = zip(*self.one_agents_controls, strict=True)
        self.action_sizes = (len(names),) * agents
        self.control_low, self.control_high = low * agents, high * agents
        self.control_names = tuple(f"{name}[{i}]" for i in range(agents) for name in names)

    @abstractmethod
    def layouts(self, episodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Initial physics without the time, and the episodes in which not everybody found room."""

    @abstractmethod
    def bodies(self, physics: np.ndarray) -> np.ndarray:
        """[episodes, bodies, body_size], with the agents first."""

    @abstractmethod
    def move(
        self, physics: np.ndarray, action: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bodies at `times` [points, episodes], and a copy of `physics` moved to the last."""

    @abstractmethod
    def rate(self, body: Tensor, action: Tensor) -> Tensor:
        """One agent's f."""

    @abstractmethod
    def cost(self, body: Tensor, action: Tensor) -> Tensor:
        """One agent's l. The team's is their mean."""

    @abstractmethod
    def overlap(self, own: Tensor, other: Tensor) -> Tensor:
        """The c of two bodies."""

    @abstractmethod
    def views(self, own: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """What an agent [..., size] sees of itself, and of each of `others` [..., slots, size]."""

    @abstractmethod
    def arrived(self, body: Tensor) -> Tensor | None:
        """Whether an agent is at its goal, if it has one."""

    def training_config(self) -> TeamConfig:
        given = self._given
        return replace(given, density=given.density * given.crowding, seconds_per_metre=None)

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        physics, jammed = self.layouts(episodes, rng)
        for _ in range(_LAYOUT_TRIES):
            if not jammed.any():
                return np.column_stack([physics, np.zeros(episodes)])
            physics[jammed], jammed[jammed.copy()] = self.layouts(int(jammed.sum()), rng)
        raise ConfigError(
            f"{self.agents} agents find no room to start at a density of {self.config.density:g}. "
            "Lower task.density or, for training, task.crowding; or ask for fewer obstacles"
        )

    def _extent(self, bodies: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        radius = bodies[..., -1] if self.team.sized else np.zeros(bodies.shape[:2])
        return bodies[..., : self.team.dimensions], radius, self.agents

    def _of_agents(self, values: np.ndarray, own: np.ndarray, bodies: np.ndarray) -> np.ndarray:
        """The greatest of the pairs' `values` for each agent, [episodes, agents]."""
        worst = np.full(bodies.shape[:2], self.nothing_near)
        with np.errstate(invalid="ignore"):
            np.maximum.at(worst.reshape(-1), own, values)
        return worst[:, : self.agents]

    def _overlaps(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.overlap(torch.from_numpy(own), torch.from_numpy(other)).numpy()

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        times, weights = interval_grid(dt, self.grid_spacing)
        path, end = self.move(physics, action, times)
        end[:, -1] += dt
        unstable = ~(np.abs(path) < 1e30).all((0, 2, 3))
        path[:, unstable] = self.bodies(physics[unstable])
        held = torch.from_numpy(action).expand(len(path), -1, -1, -1)
        rates = self.cost(torch.from_numpy(path[:, :, : self.agents]), held).numpy()
        worst, at_end = self._worst_on(path)
        over = end[:, -1] >= self.duration * (1 - 1e-12)
        return Outcome(
            end, weights @ rates.mean(-1), worst, at_end, unstable=unstable, truncated=over
        )

    def _worst_on(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each agent's greatest c along the path, and its c at the end."""
        last, middle = len(path) - 1, path[len(path) // 2]
        moved = (path - middle)[..., : self.team.dimensions]
        travel = np.sqrt(np.einsum("...i,...i", moved, moved).max())
        own, other, _ = pairs_within(*self._extent(middle), self.team.sensing_radius + 2 * travel)
        flat = path.reshape(last + 1, -1, path.shape[-1])
        on_grid = self._overlaps(flat.take(own, 1), flat.take(other, 1))
        worst = on_grid.max(0)
        # A peak between two points is taken on a parabola through both bodies' nearest three.
        place = peak_fraction(np.nan_to_num(on_grid)) * last
        if len(inner := np.flatnonzero(place % 1)):
            centre = place[inner].round().clip(1, last - 1).astype(int)
            s = (place[inner] - centre)[:, None]
            shares = s * (s - 1) / 2, 1 - s * s, s * (s + 1) / 2
            both = np.stack([own[inner], other[inner]])
            there = np.sum([w * flat[centre + i - 1, both] for i, w in enumerate(shares)], 0)
            worst[inner] = np.maximum(worst[inner], self._overlaps(*there))
        return self._of_agents(worst, own, middle), self._of_agents(on_grid[-1], own, middle)

    def neighbours(self, bodies: np.ndarray) -> Tensor:
        """The body in each slot, [episodes, agents, slots]."""
        found = nearest(*self._extent(bodies), self.team.sensing_radius, self.team.slots)
        return torch.from_numpy(found)

    def neighbourhoods(self, bodies: Tensor, neighbours: Tensor) -> Tensor:
        """[episodes, agents, (1 + slots) * body_size]."""
        episodes, count, size = bodies.shape
        own = torch.arange(self.agents)[:, None].expand(episodes, -1, -1)
        empty = neighbours == EMPTY_SLOT
        index = torch.cat([own, own.where(empty, neighbours)], -1)
        index += count * torch.arange(episodes)[:, None, None]
        found = bodies.flatten(0, 1).index_select(0, index.flatten()).view(*index.shape, size)
        away = _OUT_OF_SIGHT * self.team.sensing_radius + self.team.sized * found[:, :, :1, -1]
        found[:, :, 1:, 0] += empty * away
        return found.flatten(2)

    def _parts(self, neighbourhood: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The agent's own body, the others, and which of them it senses."""
        team = self.team
        bodies = neighbourhood.unflatten(-1, (-1, team.body_size))
        own, others = bodies[..., 0, :], bodies[..., 1:, :]
        with torch.no_grad():
            gap = length(others[..., : team.dimensions] - own[..., None, : team.dimensions])
            sensed = gap - team.sized * others[..., -1] <= team.sensing_radius
        return own, others, sensed

    def observe_locally(self, neighbourhood: Tensor) -> Tensor:
        """[..., d] to [..., 1, observation_dim]."""
        own, others, sensed = self._parts(neighbourhood)
        of_itself, slots = self.views(own, others)
        slots = slots.where(sensed[..., None], 0.0)
        return torch.cat([of_itself, slots.flatten(-2)], -1)[..., None, :]

    def constraint_locally(self, neighbourhood: Tensor) -> Tensor:
        """[..., d] to [..., 1]."""
        own, others, sensed = self._parts(neighbourhood)
        values = self.overlap(own[..., None, :].expand_as(others), others)
        return values.where(sensed, self.nothing_near).amax(-1, keepdim=True)

    def known_terms(self) -> KnownTerms:
        """Of a neighbourhood; `dynamics` and `cost` are of one body."""
        return KnownTerms(
            self.observe_locally,
            lambda states: self.constraint_locally(states[..., 0, :]),
            self.rate,
            self.cost,
            self.constraint_locally,
        )

    def state(self, physics: np.ndarray) -> np.ndarray:
        return self.bodies(physics).reshape(len(physics), -1)

    @torch.no_grad()
    def sense(self, physics: np.ndarray) -> tuple[Tensor, Tensor]:
        state = torch.from_numpy(self.state(physics))
        return state.float(), self.observe(state).float()

    def _whole(self, state: Tensor) -> Tensor:
        bodies = state.reshape(-1, state.shape[-1]).unflatten(-1, (-1, self.team.body_size))
        found = self.neighbourhoods(bodies, self.neighbours(bodies.detach().numpy()))
        return found.view(*state.shape[:-1], self.agents, -1)

    def observe(self, state: Tensor) -> Tensor:
        return self.observe_locally(self._whole(state))[..., 0, :]

    def constraint(self, state: Tensor) -> Tensor:
        return self.constraint_locally(self._whole(state))[..., 0]

    @torch.no_grad()
    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        """Against every body within the sensing radius, in a slot or not."""
        bodies = self.bodies(physics)
        own, other, _ = pairs_within(*self._extent(bodies), self.team.sensing_radius)
        flat = bodies.reshape(-1, bodies.shape[-1])
        return self._of_agents(self._overlaps(flat[own], flat[other]), own, bodies)

    def as_learned(self, whole: Problem) -> Problem:
        team, (names, low, high) = self.team, zip(*self.one_agents_controls, strict=True)
        slots = [f"slot{i}.{name}" for i in range(team.slots) for name in self.body_names]
        return replace(
            whole,
            state_dim=(1 + team.slots) * team.body_size,
            action_sizes=whole.action_sizes[:1],
            constraints=1,
            mean_dt=self._given.clock.mean_interval,
            steps=self._given.clock.episode_steps,
            constraint_names=("c",),
            state_names=(*self.body_names, *slots),
            control_names=names,
            control_low=low,
            control_high=high,
            observation_sizes=whole.observation_sizes[:1],
            observation_names=self.observation_names or ("",) * whole.observation_dim,
            team=team,
        )

    @torch.no_grad()
    def metrics(self, record: Record) -> dict[str, float]:
        unsafe = ~(record.constraint <= 0) | record.unstable[..., None]
        metrics = {"safe_agents": float(1 - (unsafe & record.alive[..., None]).any(0).mean())}
        reached = torch.tensor(False)
        for physics in record.physics:
            there = self.arrived(torch.from_numpy(self.bodies(physics)[:, : self.agents]))
            if there is None:
                return metrics
            reached = reached | there
        return metrics | {"reached": float(reached.double().mean())}
