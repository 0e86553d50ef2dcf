"""The double integrators of GCBF+ (Zhang et al.), with a clock: discs that cross a square.

`physics` is x, y, vx, vy and the goal's x and y of every agent, then x, y and the radius of every
obstacle, then the time.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import TeamSpec
from epi_lightning.config.schema._teams import SwarmConfig
from epi_lightning.systems.team._neighbours import place_in_turn
from epi_lightning.systems.team._task import Team, length

_POSITION, _VELOCITY, _TO_GOAL = slice(0, 2), slice(2, 4), slice(4, 6)
_SLOT_NAMES = ("radius", "x - own x", "y - own y", "vx - own vx", "vy - own vy")


class Swarm(Team):
    config: SwarmConfig
    body_names = ("x", "y", "vx", "vy", "to_goal_x", "to_goal_y", "radius")
    one_agents_controls = (("ux", -1.0, 1.0), ("uy", -1.0, 1.0))
    grid_spacing = 0.0125

    def __init__(self, config: SwarmConfig) -> None:
        team = TeamSpec(
            body_size=len(self.body_names),
            dimensions=2,
            slots=config.slots,
            slot_size=len(_SLOT_NAMES),
            sensing_radius=config.sensing_radius,
            sized=True,
        )
        super().__init__(config, team)
        self.nothing_near = config.radius - config.sensing_radius
        self.observation_names = (
            *("vx", "vy"),
            *(f"to_goal_{axis}, of a length of at most {config.goal_range:g}" for axis in "xy"),
            *(f"slot{i}.{name}" for i in range(config.slots) for name in _SLOT_NAMES),
        )

    def for_training(self) -> "Swarm":
        config = self.training_config()
        assert isinstance(config, SwarmConfig)
        return Swarm(replace(config, obstacles=round(config.training_obstacles * self.agents)))

    def layouts(self, episodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        config, side = self.config, self.side
        low, high = (0, 0, config.min_obstacle_radius), (side, side, config.max_obstacle_radius)
        obstacles = rng.uniform(low, high, (episodes, config.obstacles, 3))
        # Starts and goals are placed alike, as twice as many episodes.
        first = np.concatenate(rng.uniform(0, side, (episodes, 2, self.agents, 2)).swapaxes(0, 1))
        discs = np.tile(obstacles, (2, 1, 1))
        # Later choices have their own stream, so that `rng` is always asked for the same draws.
        spare = np.random.default_rng(first[0, 0].view(np.uint64))

        def squares(points: np.ndarray, others: np.ndarray) -> np.ndarray:
            x, y = (points[:, :, None, axis] - others[:, None, :, axis] for axis in (0, 1))
            return x * x + y * y

        def is_clear(rows: np.ndarray, points: np.ndarray, placed: np.ndarray) -> np.ndarray:
            room = (discs[rows, None, :, 2] + config.spacing) ** 2
            apart = (squares(points, placed) > config.spacing**2).all(-1)
            return np.logical_and(apart, (squares(points, discs[rows]) >= room).all(-1))

        points, jammed = place_in_turn(first, lambda n: spare.uniform(0, side, (n, 2)), is_clear)
        starts, goals = np.split(points, 2)
        parts = starts, np.zeros_like(starts), goals, obstacles
        physics = np.hstack([part.swapaxes(1, 2).reshape(episodes, -1) for part in parts])
        return physics, jammed[:episodes] | jammed[episodes:]

    def noisy_columns(self) -> slice:
        return slice(4 * self.agents)

    def bodies(self, physics: np.ndarray) -> np.ndarray:
        episodes, n, m = len(physics), self.agents, self.config.obstacles
        bodies = np.zeros((episodes, n + m, self.team.body_size))
        bodies[:, :n, :6] = physics[:, : 6 * n].reshape(episodes, 6, n).swapaxes(1, 2)
        bodies[:, :n, _TO_GOAL] -= bodies[:, :n, _POSITION]
        bodies[:, :n, 6] = self.config.radius
        bodies[:, n:, [0, 1, 6]] = physics[:, 6 * n : -1].reshape(episodes, 3, m).swapaxes(1, 2)
        return bodies

    def move(
        self, physics: np.ndarray, action: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        n, cap, t = self.agents, self.config.max_speed, times[..., None]
        velocity = physics[:, 2 * n : 4 * n].clip(-cap, cap)  # process noise may have passed it
        push = self.config.gain * action.swapaxes(1, 2).reshape(len(action), -1)
        reached = (velocity + push * t).clip(-cap, cap)
        gained = reached - velocity
        # It would have gone at its last speed throughout, but for the time that it took to gain it.
        lag = np.divide(gained * gained, 2 * push, out=np.zeros_like(gained), where=push != 0)
        moved = np.repeat(physics[None], len(times), 0)
        moved[..., : 2 * n] += reached * t - lag
        moved[..., 2 * n : 4 * n] = reached
        path = self.bodies(moved.reshape(-1, moved.shape[-1]))
        return path.reshape(*times.shape, *path.shape[1:]), moved[-1].copy()

    def rate(self, body: Tensor, action: Tensor) -> Tensor:
        velocity = body[..., _VELOCITY]
        free = velocity * action.sign() < self.config.max_speed
        push = self.config.gain * action * free
        return torch.cat([velocity, push, -velocity, torch.zeros_like(body[..., :1])], -1)

    def cost(self, body: Tensor, action: Tensor) -> Tensor:
        return length(body[..., _TO_GOAL])

    def overlap(self, own: Tensor, other: Tensor) -> Tensor:
        x, y = other[..., 0] - own[..., 0], other[..., 1] - own[..., 1]
        return own[..., -1] + other[..., -1] - (x * x + y * y + 1e-18).sqrt()

    def views(self, own: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        to_goal, limit = own[..., _TO_GOAL], self.config.goal_range
        aim = to_goal * (limit / length(to_goal).clamp(min=limit))[..., None]
        slots = torch.cat([others[..., -1:], others[..., :4] - own[..., None, :4]], -1)
        return torch.cat([own[..., _VELOCITY], aim], -1), slots

    def arrived(self, body: Tensor) -> Tensor:
        return length(body[..., _TO_GOAL]) <= self.config.goal_radius
