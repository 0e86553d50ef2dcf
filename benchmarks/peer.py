"""An outside peer: Stable-Baselines3's PPO, on the cost plus a graded penalty.

benchmarks/baselines.py trains it. It is one controller that sees every agent's observation and the
interval. Its episodes run as one batch in the simulator that the other algorithms train in.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from epi_lightning._errors import MissingExtraError
from epi_lightning.algorithms.baselines._signal import ConstraintSignal
from epi_lightning.networks._spread import Spread
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import Controller, Episodes
from epi_lightning.systems.core._system import System
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

try:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize
except ImportError:
    raise SystemExit(MissingExtraError("The peer sb3_ppo", "benchmarks")) from None

EPISODES = 32  # in a batch
PENALTY = 1.0  # deviations of l, for each unit of the Lagrangians' graded charge
MARGIN = 0.1  # deviations of c
HORIZON = 0.3  # episodes over which the return's weight halves


def inputs(observation: Tensor, dt: Tensor, mean_dt: float) -> np.ndarray:
    return torch.cat([observation.flatten(1), dt[:, None] / mean_dt], -1).float().numpy()


class PenalisedEpisodes(VecEnv):
    """The reward is minus an interval's cost and penalty, in units that follow the episodes."""

    def __init__(self, system: System, seed: int, penalty: float) -> None:
        self.task, self.penalty = problem_of(system), penalty
        self.episodes = Episodes(system, EPISODES, np.random.default_rng(seed))
        self.signal, self.cost_spread = ConstraintSignal(system.constraints, MARGIN), Spread(1)
        self.recent: list[np.ndarray] = []
        observations = Box(-np.inf, np.inf, self.observe().shape[1:])
        super().__init__(EPISODES, observations, Box(-1, 1, (self.task.joint_action_dim,)))
        for _ in range(self.task.steps):  # for the first units
            self.step(self.episodes.rng.uniform(-1, 1, (EPISODES, self.task.joint_action_dim)))

    def observe(self) -> np.ndarray:
        dt = torch.from_numpy(self.episodes.dt)
        return inputs(self.episodes.sense()[1], dt, self.task.mean_dt)

    def reset(self) -> np.ndarray:
        self.episodes.reset()
        return self.observe()

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions.reshape(EPISODES, self.task.agents, -1)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        intervals = self.episodes.dt / self.task.mean_dt
        outcome = self.episodes.step(self.actions)
        self.measure(np.column_stack([outcome.cost_rate, outcome.constraint]))
        charge = self.signal.charge(torch.from_numpy(outcome.constraint), graded=True).numpy()
        rate = outcome.cost_rate / float(self.cost_spread.size) + self.penalty * charge
        # No plant terminates, so every end is a truncation, and PPO bootstraps through it.
        done = self.episodes.out_of_time | outcome.unstable
        seen, infos = self.observe(), [{} for _ in done]
        if done.any():
            for row in np.flatnonzero(done):
                infos[row] = {"terminal_observation": seen[row], "TimeLimit.truncated": True}
            self.episodes.reset(done)
            seen = self.observe()
        return seen, -rate * intervals, done, infos

    def measure(self, terms: np.ndarray) -> None:
        self.recent.append(terms)
        if len(self.recent) == self.task.steps:
            batch = torch.from_numpy(np.stack(self.recent))
            self.cost_spread.update(batch[..., :1])
            self.signal.unit.update(batch[..., 1:])
            self.recent.clear()

    def close(self) -> None:
        self.episodes.system.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[None]:
        return [None] * EPISODES  # only `render_mode` is asked for

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * EPISODES

    def set_attr(self, *_: Any, **__: Any) -> None:
        raise TypeError("the episodes are one batch, with no environment each")

    env_method = set_attr


def falling(first: float) -> Callable[[float], float]:
    return lambda remaining: first * (0.03 + 0.97 * remaining)


def train(
    config: str, seed: int, iterations: int, penalty: float = PENALTY
) -> tuple[Controller, float]:
    """The deterministic policy, and the CPU seconds of its training."""
    system = build_system(load_config(config).task).for_training()
    started, episodes = time.process_time(), PenalisedEpisodes(system, seed, penalty)
    task = episodes.task
    discount = 0.5 ** (1 / (HORIZON * task.steps))
    # The default epsilon would swamp the variance of a state that is counted in small units.
    normalised = VecNormalize(episodes, gamma=discount, epsilon=1e-16)
    model = PPO(
        "MlpPolicy",
        normalised,
        learning_rate=falling(3e-3),
        n_steps=task.steps,
        batch_size=EPISODES * task.steps // 4,
        n_epochs=5,
        gamma=discount,
        policy_kwargs={"log_std_init": -1.0},
        seed=seed,
        device="cpu",
    ).learn(iterations * EPISODES * task.steps)
    seconds = time.process_time() - started
    normalised.close()

    def act(observation: Tensor, dt: Tensor) -> Tensor:
        seen = normalised.normalize_obs(inputs(observation, dt, task.mean_dt))
        action, _ = model.predict(seen, deterministic=True)
        return torch.from_numpy(action).reshape(len(dt), task.agents, -1)

    return act, seconds
