"""A user's `TeamSystem` as a task. Physics is every x, every agent's parameters, and the time."""

import copy
import math
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import runge_kutta_step
from epi_lightning._problem import KnownTerms, TeamSpec
from epi_lightning.config.schema._teams import UserTeamConfig
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.team._agent import Agent
from epi_lightning.systems.team._neighbours import place_in_turn
from epi_lightning.systems.team._public import TeamSystem
from epi_lightning.systems.team._task import Team
from epi_lightning.systems.user._code import adopting
from epi_lightning.systems.user._declarations import ranges
from epi_lightning.systems.user._gradients import differentiable
from epi_lightning.systems.user._purity import SAMPLES, undisturbed_generators
from epi_lightning.systems.user._time import Timeline

_PROBES = 23  # rows: no likely size of a state. They also set `nothing_near`.
_SAMPLE_STEPS = 3
_CLEAR_START = 0.25  # of the way from contact to the sensing radius, in c


class UserTeam(Team):
    config: UserTeamConfig

    def __init__(self, config: UserTeamConfig, user: TeamSystem) -> None:
        self.user = user
        with adopting(user, TeamSystem), undisturbed_generators():
            self._build(config, user)

    def _build(self, config: UserTeamConfig, user: TeamSystem) -> None:
        self._agent = agent = Agent(user)
        reach, dimensions = getattr(user, "sensing_radius", None), user.dimensions
        if not (isinstance(reach, Real) and 0 < float(reach) < math.inf):
            raise ConfigError(f"{agent.label('sensing_radius')} must be above 0, not {reach!r}")
        if not (isinstance(dimensions, Integral) and dimensions > 0):
            raise ConfigError(f"{agent.label('dimensions')} must be 1 or more, not {dimensions!r}")
        self._read_controls()
        side = (config.agents / config.density) ** (1 / dimensions)
        x = agent.starts(_PROBES, side, 0)
        size = x.shape[1]
        if agent.size < dimensions:
            raise ConfigError(f"{agent.label('start')} gives fewer numbers than a position has")
        own = self._names("state_names", "x", agent.size)
        self.body_names = (*own, *agent.drawn, *["t"] * agent.timed)
        away = x + float(reach) * torch.eye(size)[0]
        agent.probe(agent.given(x, away, self._controls(x.new_zeros(len(x), len(self._low)))))
        with torch.enable_grad():  # a view that leaves torch raises
            self._agent.at("observe", leaf := x.clone().requires_grad_())
            seen = self._neighbour_view(leaf, away.clone().requires_grad_())
        self.grid_spacing = config.max_step or config.clock.mean_interval / 2
        self._examine(side, *self._samples(side, float(reach)))
        slot_size = 1 + dimensions + seen.shape[1]
        self.nothing_near = float(self.overlap(x, away).max())
        if not self.nothing_near < 0:
            raise ConfigError(
                f"{agent.label('c')} is {self.nothing_near:.3g} for two agents a sensing_radius "
                "apart. It must be negative when safe, and agents must see each other before they "
                "touch"
            )
        team = TeamSpec(size, int(dimensions), config.slots, slot_size, float(reach), sized=False)
        super().__init__(config, team)

    def _read_controls(self) -> None:
        label, given = self._agent.label("control_bounds"), self._agent.declared("control_bounds")
        bounds = ranges(label, given)
        if not (bounds[:, 0] < bounds[:, 1]).all():
            raise ConfigError(f"{label} must hold a (low, high) for each control, not {given!r}")
        self._low, self._high = torch.from_numpy(bounds).T
        names = self._names("control_names", "u", len(bounds))
        self.one_agents_controls = tuple(zip(names, *bounds.T.tolist(), strict=True))

    def _names(self, member: str, symbol: str, count: int) -> tuple[str, ...]:
        return self._agent.names(member, count) or tuple(f"{symbol}{i}" for i in range(count))

    @torch.no_grad()
    def _samples(self, side: float, sensing_radius: float) -> tuple[Tensor, Tensor, Tensor]:
        """Bodies that have moved, since starts may be at rest; one in sight of each; actions."""
        rng, dimensions = np.random.default_rng(3), self.user.dimensions
        body = self._agent.starts(SAMPLES, side, 1)
        for _ in range(_SAMPLE_STEPS):
            action = torch.from_numpy(rng.uniform(-1, 1, (SAMPLES, len(self._low))))
            h = self.grid_spacing * rng.uniform(0.5, 1, (SAMPLES, 1))
            moved = torch.from_numpy(self._step(body.numpy(), self._controls(action), h))
            body = moved.where(moved.isfinite().all(-1, keepdim=True), body)
        other, reach = body.roll(1, 0), sensing_radius / math.sqrt(dimensions)
        offset = torch.from_numpy(rng.uniform(-reach, reach, (SAMPLES, dimensions)))
        other[:, :dimensions] = body[:, :dimensions] + offset
        return body, other, torch.from_numpy(rng.uniform(-1, 1, action.shape))

    def _examine(self, side: float, body: Tensor, other: Tensor, action: Tensor) -> None:
        samples = self._agent.given(body, other, self._controls(action))
        self._agent.require_pure(samples | {"side": side})
        self._offers_cost = differentiable(self.cost, body, action)
        if not differentiable(self.overlap, body, other):
            raise ConfigError(
                f"{self._agent.label('c')} must be a distance in differentiable torch operations: "
                "its gradient disagrees with its values, as it does through NumPy, detach or a jump"
            )

    def _controls(self, action: Tensor) -> Tensor:
        return torch.lerp(self._low.to(action), self._high.to(action), (action + 1) / 2)

    def for_training(self) -> "UserTeam":
        crowded = copy.copy(self)
        Team.__init__(crowded, self.training_config(), self.team)
        return crowded

    def known_terms(self) -> KnownTerms:
        known = super().known_terms()
        return known if self._offers_cost else replace(known, cost=None)

    def _are_apart(self, x: Tensor, y: Tensor) -> Tensor:
        if "apart" in self._agent:
            return self._agent.at("apart", x, other=y).bool()
        return (
            torch.maximum(self.overlap(x, y), self.overlap(y, x)) < _CLEAR_START * self.nothing_near
        )

    @torch.no_grad()
    def layouts(self, episodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        seeds = np.random.default_rng(rng.integers(2**53))

        def draw(count: int) -> np.ndarray:
            return self._agent.starts(count, self.side, int(seeds.integers(2**53))).numpy()

        def is_clear(rows: np.ndarray, candidates: np.ndarray, placed: np.ndarray) -> np.ndarray:
            if not placed.size:
                return np.ones(candidates.shape[:2], dtype=bool)
            pairs = torch.from_numpy(candidates)[:, :, None], torch.from_numpy(placed)[:, None]
            return self._are_apart(*torch.broadcast_tensors(*pairs)).all(-1).numpy()

        first = draw(episodes * self.agents).reshape(episodes, self.agents, -1)
        bodies, jammed = place_in_turn(first, draw, is_clear)
        return self._physics(bodies), jammed

    def _physics(self, bodies: np.ndarray) -> np.ndarray:
        """Without the time."""
        size, drawn = self._agent.size, len(self._agent.drawn)
        parts = bodies[..., :size], bodies[..., size : size + drawn]
        return np.hstack([part.reshape(len(bodies), -1) for part in parts])

    def noisy_columns(self) -> slice:
        return slice(self.agents * self._agent.size)

    def bodies(self, physics: np.ndarray) -> np.ndarray:
        shape, agent = (len(physics), self.agents), self._agent
        x = physics[:, self.noisy_columns()].reshape(*shape, agent.size)
        if agent.size == self.team.body_size:
            return x
        drawn = physics[:, self.agents * agent.size : -1].reshape(*shape, len(agent.drawn))
        t = np.broadcast_to(physics[:, -1:, None], (*shape, int(agent.timed)))
        return np.concatenate([x, drawn, t], -1)

    def _rate(self, body: Tensor, u: Tensor) -> Tensor:
        rate = self._agent.at("f", body, u=u)
        if rate.shape == body.shape:
            return rate
        rest = torch.zeros_like(body[..., self._agent.size :])
        rest[..., -1] = float(self._agent.timed)
        return torch.cat([rate, rest], -1)

    def _step(self, bodies: np.ndarray, u: Tensor, h: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return runge_kutta_step(lambda x: self._rate(torch.from_numpy(x), u).numpy(), bodies, h)

    def move(
        self, physics: np.ndarray, action: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One classical Runge-Kutta step from each time to the next."""
        u, path = self._controls(torch.from_numpy(action)), [self.bodies(physics)]
        for h in np.diff(times, axis=0)[..., None, None]:
            path.append(self._step(path[-1], u, h))
        return np.stack(path), np.hstack([self._physics(path[-1]), physics[:, -1:]])

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        outcome = super().advance(physics, action, dt, rng)
        if self._agent.timed:
            timeline, end = Timeline(self.config.clock), outcome.physics
            end[:, -1] = timeline.after(physics[:, -1], dt)
            sound = np.where(np.reshape(outcome.unstable, (-1, 1)), physics, end)
            outcome.constraint_at_end = at_end = self.measure_constraint(sound)
            worst = np.maximum(outcome.constraint, at_end)
            outcome.constraint = timeline.closing(worst, self.measure_constraint, sound, -1)
        return outcome

    def rate(self, body: Tensor, action: Tensor) -> Tensor:
        return self._rate(body, self._controls(action))

    def cost(self, body: Tensor, action: Tensor) -> Tensor:
        return self._agent.at("l", body, u=self._controls(action))

    def overlap(self, own: Tensor, other: Tensor) -> Tensor:
        return self._agent.at("c", own, other=other) if own.numel() else own.sum(-1)

    def views(self, own: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        each = own[..., None, :].expand_as(others)
        offset = (others - each)[..., : self.team.dimensions]
        slots = [torch.ones_like(offset[..., :1]), offset]
        slots.append(self._neighbour_view(each, others))
        return self._agent.own_view(own), torch.cat(slots, -1)

    def _neighbour_view(self, own: Tensor, other: Tensor) -> Tensor:
        if "observe_neighbour" in self._agent:
            return self._agent.at("observe_neighbour", own, other=other)
        idle = own.new_zeros(*own.shape[:-1], len(self._low))
        return (self.rate(other, idle) - self.rate(own, idle))[..., : self.user.dimensions]

    def arrived(self, body: Tensor) -> Tensor | None:
        return self._agent.at("reached", body).bool() if "reached" in self._agent else None
