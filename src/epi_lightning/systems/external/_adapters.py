"""Gymnasium and PettingZoo environments behind one interface.

Nothing that a worker process needs for these imports torch.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from epi_lightning._errors import ConfigError

_SUCCESS_KEYS = ("is_success", "success")


@dataclass
class Step:
    """What a reset or a step returned. Arrays are [lanes], and a number stands for one."""

    observation: Any  # as the environment gave it
    info: Any
    reward: Any = 0.0
    terminated: Any = False
    truncated: Any = False
    cost: Any = None  # of a six-value step


class Adapter(ABC):
    """One environment, which steps `lanes` episodes together."""

    env: Any
    lanes = 1
    batched = False  # whether its own values have a leading axis of lanes
    agents: list[str]
    bounds: list[tuple[np.ndarray, np.ndarray]]  # of each agent's flat action

    @abstractmethod
    def reset(self, seed: int) -> Step: ...

    @abstractmethod
    def step(self, controls: np.ndarray) -> Step:
        """`controls` [lanes, every agent's], in the environment's units."""

    @abstractmethod
    def views(self, step: Step) -> list[np.ndarray]:
        """Each agent's observation, [lanes, size]."""

    def state(self, step: Step) -> np.ndarray | None:
        """[lanes, size], if it has a `state()`."""
        for owner in (self.env, getattr(self.env, "unwrapped", None)):
            if callable(state := getattr(owner, "state", None)):
                with suppress(NotImplementedError):
                    return np.reshape(state(), (self.lanes, -1))
        return None

    def infos(self, step: Step) -> list[Any]:
        """The info, or each agent's."""
        return [step.info]

    def success(self, step: Step) -> Any:
        """Whether each lane's info says that it has succeeded; None if it does not say."""
        said = [it[key] for it in self.infos(step) for key in _SUCCESS_KEYS if key in it]
        flags = [np.asarray(each, dtype=bool).reshape(self.lanes, -1) for each in said]
        return np.hstack(flags).all(-1) if flags else None

    def parts(self) -> Iterator[Any]:
        """The objects that may hold its step's length or its MuJoCo data."""
        inner = getattr(self.env, "unwrapped", self.env)
        # Where MaMuJoCo and the particle environments keep theirs.
        robot, world = getattr(inner, "single_agent_env", None), getattr(inner, "world", None)
        for part in (self.env, inner, robot, getattr(robot, "unwrapped", None), world):
            if part is not None:
                yield from (part, getattr(part, "spec", None))


def discrete_refusal(owner: str, space: Any) -> ConfigError:
    return ConfigError(
        f"{owner} has the action space {space}, and only continuous actions can be learned here. "
        "If it has a continuous form, choose that in task.arguments, such as "
        "{continuous_actions: true}."
    )


def _is_continuous(space: spaces.Space) -> bool:
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return all(map(_is_continuous, parts))
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def _bounds(space: spaces.Space, owner: str) -> tuple[np.ndarray, np.ndarray]:
    if not _is_continuous(space):
        raise discrete_refusal(owner, space)
    flat = spaces.flatten_space(space)
    return flat.low.astype(float), flat.high.astype(float)


def _action(space: spaces.Space, controls: np.ndarray) -> Any:
    if isinstance(space, spaces.Box):
        return controls.astype(space.dtype).reshape(space.shape)
    return spaces.unflatten(space, controls)


def _flat(space: spaces.Space, observation: Any) -> np.ndarray:
    """[1, size]. A Box's own precision is kept, whatever its space declares."""
    if isinstance(space, spaces.Box):
        return np.asarray(observation).reshape(1, -1)
    if not space.is_np_flattenable:
        raise ConfigError(f"the observation space {space} has no fixed size")
    return spaces.flatten(space, observation)[None]


def _unpacked(result: Any) -> Step:
    if len(result) == 6:  # Safety-Gymnasium's
        observation, reward, cost, terminated, truncated, info = result
        return Step(observation, info, reward, terminated, truncated, cost)
    if len(result) != 5:
        raise ConfigError(
            f"the environment's step returned {len(result)} values, and Gymnasium's has 5. "
            "The package shimmy converts environments of the old Gym."
        )
    observation, reward, terminated, truncated, info = result
    return Step(observation, info, reward, terminated, truncated)


def _reset(env: Any, seed: int) -> Step:
    result = env.reset(seed=seed)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise ConfigError("the environment's reset must return the pair observation, info")
    return Step(*result)


class Single(Adapter):
    def __init__(self, env: Any) -> None:
        self.env, self.agents = env, ["agent"]
        self._seen, self._acted = env.observation_space, env.action_space
        self.bounds = [_bounds(self._acted, "the environment")]

    def reset(self, seed: int) -> Step:
        return _reset(self.env, seed)

    def step(self, controls: np.ndarray) -> Step:
        return _unpacked(self.env.step(_action(self._acted, controls[0])))

    def views(self, step: Step) -> list[np.ndarray]:
        return [_flat(self._seen, step.observation)]


class Vector(Adapter):
    batched = True

    def __init__(self, env: Any) -> None:
        self.env, self.agents, self.lanes = env, ["agent"], env.num_envs
        self._seen, self._acted = env.single_observation_space, env.single_action_space
        self._all_seen = batch_space(self._seen, self.lanes)
        self.bounds = [_bounds(self._acted, "the environment")]
        self._restarts = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended = np.zeros(self.lanes, dtype=bool)

    def reset(self, seed: int) -> Step:
        self._ended[:] = False
        return _reset(self.env, seed)

    def step(self, controls: np.ndarray) -> Step:
        if self._restarts is AutoresetMode.DISABLED and self._ended.any():
            self.env.reset(options={"reset_mask": self._ended})
        actions = [_action(self._acted, own) for own in controls]
        step = _unpacked(self.env.step(self._joined(self._acted, actions)))
        self._ended = np.logical_or(step.terminated, step.truncated)
        (info,) = self.infos(step)
        if "final_obs" in info:  # it has restarted them already
            both = info["final_obs"], iterate(self._all_seen, step.observation), self._ended
            last = [final if ended else now for final, now, ended in zip(*both, strict=True)]
            step.observation = self._joined(self._seen, last)
            if isinstance(step.info, dict):
                step.info = self._with_final(info, info.get("final_info", {}))
            else:
                step.info = [own | own.get("final_info", {}) for own in step.info]
        return step

    def infos(self, step: Step) -> list[Any]:
        """`DictInfoToList` gives each copy's, which are joined again."""
        if not isinstance(step.info, (list, tuple)):
            return [step.info]
        joined: dict[str, Any] = {}
        for lane, own in enumerate(step.info):
            joined = VectorEnv._add_info(self.env, joined, own, lane)
        return [joined]

    def _joined(self, space: spaces.Space, items: list[Any]) -> Any:
        return concatenate(space, items, create_empty_array(space, self.lanes))

    def _with_final(self, info: dict[str, Any], final: dict[str, Any]) -> dict[str, Any]:
        merged = dict(info)
        for key, values in final.items():
            if isinstance(values, dict):
                merged[key] = self._with_final(info.get(key, {}), values)
            else:
                merged[key] = np.array(info.get(key, values), dtype=values.dtype)
                merged[key][self._ended] = values[self._ended]
        return merged

    def views(self, step: Step) -> list[np.ndarray]:
        if isinstance(self._seen, spaces.Box):
            return [np.reshape(step.observation, (self.lanes, -1))]
        each = iterate(self._all_seen, step.observation)
        return [np.concatenate([_flat(self._seen, own) for own in each])]


class Parallel(Adapter):
    """The team's reward is the mean of its agents'. Its episode lasts while any agent does."""

    def __init__(self, env: Any) -> None:
        self.env, self._names = env, list(env.possible_agents)
        self.agents = list(map(str, self._names))
        self._seen = {name: env.observation_space(name) for name in self._names}
        self._acted = {name: env.action_space(name) for name in self._names}
        self.bounds = [_bounds(space, f"agent '{name}'") for name, space in self._acted.items()]
        edges = pairwise(accumulate((len(low) for low, _ in self.bounds), initial=0))
        self._own = {name: slice(*own) for name, own in zip(self._names, edges, strict=True)}

    def reset(self, seed: int) -> Step:
        return _reset(self.env, seed)

    def step(self, controls: np.ndarray) -> Step:
        actions = {
            name: _action(self._acted[name], controls[0, self._own[name]])
            for name in self.env.agents
        }
        step = _unpacked(self.env.step(actions))
        ends = step.terminated, step.truncated
        over = all(any(end.get(name) for end in ends) for name in self.env.agents)
        step.reward = sum(step.reward.values()) / len(self._names)
        step.terminated = over and any(step.terminated.values())
        step.truncated = over and not step.terminated
        if isinstance(step.cost, dict):
            step.cost = np.max(list(step.cost.values()), 0)
        return step

    def views(self, step: Step) -> list[np.ndarray]:
        return [
            _flat(space, step.observation[name])
            if name in step.observation
            else np.zeros((1, spaces.flatdim(space)))
            for name, space in self._seen.items()
        ]

    def infos(self, step: Step) -> list[Any]:
        own = [step.info[name] for name in self._names if isinstance(step.info.get(name), dict)]
        return [*{id(info): info for info in own}.values(), step.info]
