"""Environments as a user would have them. Worker processes import this file too."""

import os

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Walk(gymnasium.Env):
    """A noisy point that is paid for going right, and ends if it passes `edge`."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}
    dt = 0.1
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(np.array([-1.0, 0.0]), np.array([3.0, 10.0]), dtype=np.float64)

    def __init__(self, edge=99.0, six=False, seeded=True, fault=None, render_mode=None):
        self.edge, self.six, self.seeded, self.fault = edge, six, seeded, fault

    def reset(self, seed=None, options=None):
        super().reset(seed=seed if self.seeded else None)
        self.x = self.np_random.uniform(-0.1, 0.1, 2)
        return self.x, {}

    def step(self, action):
        if self.fault and action[0] == 3:
            os._exit(7) if self.fault == "exit" else [][0]
        self.x += self.dt * action + 0.01 * self.np_random.normal(size=2)
        x = float(self.x[0])
        info = {"x": x, "both": self.x.copy(), "deep": {"past": x > 0.5}}
        cost = [float(x > 0.5)] * self.six
        return self.x, x, *cost, x > self.edge, False, info

    def render(self):
        return np.full((16, 16, 3), 100 + 10 * self.x[0], dtype=np.uint8)


class Exit(gymnasium.Env):
    """Every step costs 1 until the point leaves on the right, so leaving is the aim."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float64)
    max_steps = 12

    def __init__(self, verdict=None):
        self.said = {} if verdict is None else {"is_success": verdict}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0, 1, 1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.3 * action
        return self.x, -1.0, self.x[0] > 1, False, {"x": -self.x[0] - 9, **self.said}


class WarmStarted(Walk):
    """As a solver that is kept between episodes, and whose trace of the first ones fades."""

    resets = 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.resets += 1
        self.x = self.x + 1e-3 * max(0, 3 - self.resets)
        return self.x, {}


def warm_started():
    return gymnasium.wrappers.TimeLimit(WarmStarted(), 12)


def walk(steps=12, **arguments):
    if "Walk-v0" not in gymnasium.registry:
        gymnasium.register("Walk-v0", Walk)
    if arguments.get("six"):
        return Walk(**arguments)
    return gymnasium.make("Walk-v0", max_episode_steps=steps, disable_env_checker=True, **arguments)


def walks(copies=3, restarts="NextStep", wrapped=False, **arguments):
    env = gymnasium.vector.SyncVectorEnv(
        [lambda: walk(**arguments)] * copies, autoreset_mode=restarts
    )
    return gymnasium.vector.VectorWrapper(env) if wrapped else env


def torchrl_walks(copies=3, wrapped=False, **arguments):
    from torchrl.envs import GymWrapper, SerialEnv, StepCounter, TransformedEnv

    env = SerialEnv(copies, lambda: GymWrapper(walk(**arguments)))
    return TransformedEnv(env, StepCounter(12)) if wrapped else env


class Centred(gymnasium.ObservationWrapper):
    """A user's own running mean."""

    mean = 0.0

    def observation(self, observation):
        self.mean += 0.1 * (observation - self.mean)
        return observation - self.mean


class Blurred(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation + np.random.default_rng().normal(size=2)


def wrapped(wrapper, frozen=False):
    if wrapper == "VecNormV2":
        from torchrl.envs import GymWrapper, TransformedEnv, VecNormV2

        return TransformedEnv(GymWrapper(walk()), VecNormV2(["observation"]))
    if wrapper.startswith("vector."):
        return getattr(gymnasium.wrappers.vector, wrapper.removeprefix("vector."))(walks())
    env = (globals().get(wrapper) or getattr(gymnasium.wrappers, wrapper))(walk())
    env.update_running_mean = not frozen
    return gymnasium.wrappers.RecordEpisodeStatistics(env)


def flag(env, observation, info):
    return int(info["x"] > 0.5)


def two_limits(env, observation, info):
    return {"right": info["x"] - 1, "up": observation[1] - 2}


class Pair(ParallelEnv):
    """Two unlike agents. The second leaves after two steps, and `state` holds a secret."""

    metadata = {}
    possible_agents = ["small", "large"]
    max_cycles = 4

    def observation_space(self, agent):
        if agent == "small":
            return spaces.Box(-9, 9, (1,))
        return spaces.Dict(at=spaces.Box(-9, 9, (2,)), step=spaces.Discrete(5))

    def action_space(self, agent):
        return spaces.Box(0, 1, (1,)) if agent == "small" else spaces.Box(-4, 2, (2,))

    def _seen(self):
        seen = {"small": self.x[:1], "large": {"at": self.x[1:], "step": self.steps}}
        return {agent: seen[agent] for agent in self.agents}

    def state(self):
        return np.array([self.x[0], self.secret])

    def reset(self, seed=None, options=None):
        self.agents, self.steps = self.possible_agents[:], 0
        self.x, self.secret = np.zeros(3, np.float32), np.random.default_rng(seed).random()
        return self._seen(), {agent: {} for agent in self.agents}

    def step(self, actions):
        assert list(actions) == self.agents
        self.x = self.x + np.concatenate([actions["small"], actions.get("large", [0, 0])])
        self.steps += 1
        seen, agents = self._seen(), self.agents
        left = {agent: agent == "large" and self.steps == 2 for agent in agents}
        self.agents = [agent for agent in agents if not left[agent] and self.steps < 4]
        infos = {agent: {"cost": float(self.x[int(agent == "large")] > 3)} for agent in agents}
        rewards = {agent: 1.0 if agent == "small" else 3.0 for agent in agents}
        return seen, rewards, left, dict.fromkeys(agents, self.steps == 4), infos
