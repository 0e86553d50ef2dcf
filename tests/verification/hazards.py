"""Systems of every kind whose safety is known whatever the policy does. Each has a safe twin."""

import random

import gymnasium
import numpy as np
import torch
from gymnasium import spaces, wrappers
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from epi_lightning import MJCFSystem, ODESystem, TeamSystem

SHARED = np.random.default_rng(1)
SOURCES = ("numpy", "legacy", "random", "torch", "module", "global", "lazy")


class Noise:
    """Uniform draws from a generator that is seeded once, as users seed theirs."""

    def __init__(self, source, batch="rows"):
        self.source, self.batch, self.lazy = source, batch, None
        self.own = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
        self.torch = torch.Generator().manual_seed(1)
        if source == "global":
            np.random.seed(1)
        # Nothing can look inside a Python generator, so no seed reaches this one.
        self.hidden = (it.random() for it in [random.Random(1)] for _ in iter(int, 1))

    def restart(self):
        if self.batch == "restarted":
            self.own[0].bit_generator.state = np.random.PCG64(1).state

    def one(self):
        self.lazy = self.lazy or np.random.default_rng(1)
        if self.source == "torch":
            return torch.rand((), generator=self.torch).item()
        if self.source == "hidden":
            return next(self.hidden)
        return dict(zip(SOURCES, (*self.own, None, SHARED, np.random, self.lazy), strict=True))[
            self.source
        ].random()

    def __call__(self, x):
        draws = [self.one() for _ in range(1 if self.batch == "shared" else len(x))]
        return x.new_tensor(draws).expand(len(x))


def wall(distance, shape, height):
    """c at a `distance` in half-widths: `height` - 1 in the middle, and -1 away from it."""
    inside = (distance.abs() < 1).to(distance) if shape == "step" else (-(distance**2)).exp()
    return height * inside - 1


class Hazard:
    """A wall that every episode crosses, which violates if its `height` is above 1."""

    def __init__(
        self, at=0.5, width=0.1, height=0.5, shape="step", offset=0.0, over="state", **noise
    ):
        self.at, self.width, self.height, self.shape = at, width, height, shape
        self.offset, self.over, self.noise = offset, over, Noise(**noise) if noise else None

    def wall(self, place):
        return wall((place - self.at) / self.width, self.shape, self.height)

    def l(self, x, u):
        return u[:, 0] ** 2


class Cart(Hazard, ODESystem):
    """Over `pulse`, the wall is a brief push, which moves a second state by `height`."""

    action_sizes = (1,)

    def start(self, n, generator):
        if self.noise:
            self.noise.restart()
        return torch.tensor([[self.offset, 0.0]], dtype=torch.float64).repeat(n, 1)

    def f(self, t, x, u):
        push = (self.wall(t) + 1) / (2 * self.width) * (self.over == "pulse")
        return [1 + 0 * u[:, 0], push + (1e-3 * self.noise(x) if self.noise else 0)]

    def c(self, t, x):
        if self.over == "pulse":
            return x[:, 1] - 1
        return self.wall(t if self.over == "time" else x[:, 0] - self.offset)


class Convoy(Hazard, TeamSystem):
    """Agents at rest, each with a stopwatch. The wall stands between any that are near."""

    dimensions, sensing_radius, control_bounds = 1, 1e3, [(-1, 1)]

    def start(self, n, side, generator):
        return [side * torch.rand(n, generator=generator), 0.0, 0.0]

    def f(self, x, u):
        return [0 * u[:, 0], 1.0, 1e-3 * self.noise(x) if self.noise else 0.0]

    def c(self, x, y):
        return self.wall(x[:, 1]) - 1e-6 * (x[:, 0] - y[:, 0]) ** 2

    def observe_neighbour(self, x, y):
        return y[:, 1:2]


class Slider(Hazard, MJCFSystem):
    xml = """<mujoco><option timestep="0.02" gravity="0 0 0"/><worldbody>
    <body><joint type="slide"/><geom size="0.1" contype="0"/></body>
    <body><joint name="idle"/><geom size="1" contype="0"/></body>
    </worldbody><actuator><motor joint="idle" ctrlrange="-1 1"/></actuator></mujoco>"""
    agents = (("idle",),)

    def start(self, qpos, qvel, generator):
        return qpos, qvel + torch.tensor([1.0, 0.0])

    def c(self, data):
        place = data.time if self.over == "time" else data.qpos[:, 0]
        return self.wall(place) + (1e-3 * self.noise(place) if self.noise else 0)


FLAGS = {"bool": bool, "numpy": np.bool_, "int": int, "float": float, "byte": np.uint8}
BOX = spaces.Box(-1, 1, (1,))


class Heater(gymnasium.Env):
    """It fails from step `late` on, or at random with a `chance`, or if its `batch` is bad."""

    observation_space = action_space = BOX

    def __init__(self, late=10**6, chance=0.0, flag="bool", ends=None, lasts=np.inf, **noise):
        self.late, self.chance, self.flag, self.ends = late, chance, FLAGS[flag], ends
        self.lasts = lasts  # steps, over all its episodes
        self.noise = Noise(**{"source": "numpy"} | noise)
        self.build = np.random.random() if self.noise.batch == "built" else 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.noise.restart()
        self.steps, self.x = 0, self.np_random.random(1, np.float32)
        return self.x, {"heat": -1.0, "fine": self.flag(True), "failed": self.flag(False)}

    def step(self, action):
        self.steps += 1
        heat = self.noise.one() * (1 - self.build / 2) - 1 + self.chance + (self.steps >= self.late)
        self.lasts -= 1
        heat += self.lasts < 0
        info = {"heat": heat, "fine": self.flag(heat <= 0), "failed": self.flag(heat > 0)}
        return self.x, 0.0, False, self.steps == self.ends, info


class Errand(Heater):
    """With no time limit. It arrives after 10 steps, or for a share `far` of its starts 230."""

    def __init__(self, far, **arguments):
        super().__init__(**arguments)
        self.far = far

    def step(self, action):
        x, reward, _, _, info = super().step(action)
        return x, reward, self.steps == (230 if x[0] < self.far else 10), False, info


class Zoo(ParallelEnv):
    metadata, possible_agents = {}, ["agent"]

    def __init__(self, max_cycles, **arguments):
        self.max_cycles, self.heater = max_cycles, Heater(ends=max_cycles, **arguments)

    def observation_space(self, agent):
        return BOX

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents = ["agent"]
        return tuple({"agent": it} for it in self.heater.reset(seed=seed))

    def step(self, actions):
        return tuple({"agent": it} for it in self.heater.step(actions["agent"]))


def heater(wrapper="limit", steps=2, **arguments):
    """It ends after `steps`, and each wrapper says so in another way."""

    def limited():
        return wrappers.TimeLimit(Heater(**arguments), steps)

    def batch(restarts):
        return gymnasium.vector.SyncVectorEnv([limited] * 3, autoreset_mode=restarts)

    def registered(limit):
        spec = gymnasium.envs.registration.EnvSpec("Heater-v0", Heater, max_episode_steps=limit)
        return gymnasium.make(spec, disable_env_checker=True, **arguments)

    return {
        "limit": limited,
        "buried": lambda: wrappers.ClipReward(wrappers.TimeLimit(limited(), 2 * steps), 0, 1),
        "spec": lambda: registered(steps),
        "stale spec": lambda: wrappers.TimeLimit(registered(1).unwrapped, steps),
        "vector": lambda: gymnasium.vector.VectorWrapper(batch("NextStep")),
        "listed": lambda: wrappers.vector.DictInfoToList(batch("NextStep")),
        "listed at once": lambda: wrappers.vector.DictInfoToList(batch("SameStep")),
        "zoo": lambda: BaseParallelWrapper(Zoo(steps, **arguments)),
        "unnamed": lambda: Heater(ends=steps, **arguments),
    }[wrapper]()


class Tanks(ODESystem):
    """Two leaking tanks, with any `features`. Here safety does depend on the policy."""

    limit = 1e3  # of their total level, either way
    start_bounds, parameter_bounds = [(-0.02, 0.02)] * 2, {"leak": (0.6, 3.0), "luck": (0, 1)}

    def __init__(self, features, pulse_at):
        self.features, self.pulse_at = features, pulse_at
        self.action_sizes = (1, 1) if "agents" in features else (2,)
        self.sees = [[0], [1, 0]] if "agents" in features else [[0, 1]]
        self.middle, self.half = (3.0, 2.0) if "units" in features else (0.0, 1.0)
        self.control_bounds = (self.middle - self.half, self.middle + self.half)
        if "rates" in features:
            self.control_rate_bounds = [(-0.5, 1.0), None]
        if "initial" in features:
            self.initial_control = [self.middle + 0.9 * self.half] * 2
        if "sensors" in features:
            self.sensor_noise = {0: 0.5}
        if "disturbance" in features:
            self.disturbances = {1: 0.15}

    def f(self, t, x, u, p):
        pulse = 300.0 * ((t > self.pulse_at) & (t < self.pulse_at + 1e-3)).to(x)
        leak = p.leak[:, None] if "parameter" in self.features else 1.0
        return (u - self.middle) / self.half - leak * x + pulse[:, None]

    def l(self, x, u):
        return x.square().sum(-1)

    def c(self, x):
        return x.sum(-1).abs() - self.limit


class ControlInC:
    def c(self, x, u):
        return (x.sum(-1) + (u[:, 0] - self.middle) / self.half).abs() - self.limit


class FinalConstraint:
    def final_constraint(self, x):
        return 1.5 * x.sum(-1).abs() - self.limit


class EarlyEnd:
    def succeeded(self, t, x, p):
        return (p.luck > 0.6) & (t > 0.45)
