"""A TorchRL environment behind the interface of the others."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, NonTensor, Unbounded

from epi_lightning._errors import ConfigError
from epi_lightning.systems.external._adapters import Adapter, Step, discrete_refusal

Key = tuple[str, ...]


def _key(key: str | Key) -> Key:
    return (key,) if isinstance(key, str) else tuple(key)


class TorchRL(Adapter):
    """Each action key is an agent, or a group of them where its parent has an axis of agents."""

    batched = True

    def __init__(self, env: Any, free_lanes: int) -> None:
        """`free_lanes` is the batch for an environment that takes any."""
        self.env = env
        self._free = not env.batch_locked and not env.batch_size
        self._shape = torch.Size([free_lanes]) if self._free else env.batch_size
        self.lanes, self.agents, self.bounds = math.prod(self._shape), [], []
        self._actions: dict[Key, Any] = {}
        self._members: list[tuple[Key, int, int]] = []  # group, place in it, and its size
        for key in map(_key, env.action_keys):
            self._add_agents(key)
        self._observed = sorted(
            _key(key)
            for key, spec in env.full_observation_spec.items(True, True)
            if not isinstance(spec, NonTensor) and not {"info", "step_count"} & set(_key(key))
        )
        self._generator = torch.get_rng_state()

    def _add_agents(self, key: Key) -> None:
        specs, batch = self.env.full_action_spec, len(self.env.batch_size)
        spec, group = specs[key], key[:-1]
        if not (isinstance(spec, (Bounded, Unbounded)) and spec.dtype.is_floating_point):
            raise discrete_refusal(f"the key '{'.'.join(key)}'", type(spec).__name__)
        if -1 in spec.shape:
            raise ConfigError(f"the agents of '{'.'.join(group)}' differ: give each its own group")
        size = math.prod(specs[group].shape[batch:]) if group else 1
        shape = -1, size, math.prod(spec.shape[batch:]) // size
        ends = (spec.space.low, spec.space.high) if isinstance(spec, Bounded) else (-np.inf, np.inf)
        low, high = (
            torch.as_tensor(end).expand(spec.shape).reshape(shape)[0].double().cpu().numpy()
            for end in ends
        )
        self._actions[key] = spec
        for place in range(size):
            name = ".".join(group or key)
            self.agents.append(f"{name}[{place}]" if size > 1 else name)
            self.bounds.append((low[place], high[place]))
            self._members.append((group, place, size))

    @contextmanager
    def _own_generator(self) -> Iterator[None]:
        """Many of these environments seed, and draw from, torch's global generator."""
        others = torch.get_rng_state()
        torch.set_rng_state(self._generator)
        try:
            with torch.no_grad():
                yield
        finally:
            self._generator = torch.get_rng_state()
            torch.set_rng_state(others)

    def reset(self, seed: int) -> Step:
        with self._own_generator():
            torch.default_generator.manual_seed(seed)
            self.env.set_seed(seed)
            self._now = self.env.reset(TensorDict({}, self._shape) if self._free else None)
        return Step(self._now, self._now)

    def _rows(self, values: torch.Tensor) -> np.ndarray:
        return values.detach().reshape(self.lanes, -1).cpu().numpy()

    def _any(self, after: TensorDictBase, name: str) -> Any:
        """A flag of the whole episode: the root's, or else set for every agent."""
        keys = [key for key in map(_key, self.env.done_keys) if key[-1] == name]
        flags = [self._rows(after[key]) for key in ([(name,)] if (name,) in keys else keys)]
        return np.hstack(flags).all(-1)

    def step(self, controls: np.ndarray) -> Step:
        given, used = self._now.copy(), 0
        for key, spec in self._actions.items():
            shape = spec.shape[len(self.env.batch_size) :]
            own = torch.tensor(controls[:, used : (used := used + math.prod(shape))])
            given[key] = own.to(spec.device, spec.dtype).reshape(*self._shape, *shape)
        with self._own_generator():
            stepped, self._now = self.env.step_and_maybe_reset(given)
        after = stepped["next"]
        reward = np.hstack([self._rows(after[key]) for key in self.env.reward_keys]).mean(-1)
        terminated = self._any(after, "terminated")
        return Step(after, after, reward, terminated, self._any(after, "done") & ~terminated)

    def _keys_of(self, group: Key) -> list[Key]:
        return [key for key in self._observed if key[: len(group)] == group and key != ("state",)]

    def views(self, step: Step) -> list[np.ndarray]:
        views = []
        for group, place, size in self._members:
            own = self._keys_of(group)
            parts = [self._rows(step.observation[key]) for key in own]
            parts = [part.reshape(self.lanes, size, -1)[:, place] for part in parts]
            shared = (self._rows(step.observation[key]) for key in self._observed)
            views.append(np.hstack(parts or list(shared)))
        return views

    def state(self, step: Step) -> np.ndarray | None:
        """Whatever is observed, by no agent."""
        seen = {key for group, _, _ in self._members for key in self._keys_of(group)}
        rest = [self._rows(step.observation[key]) for key in self._observed if key not in seen]
        return np.hstack(rest) if rest else None

    def success(self, step: Step) -> Any:
        return super().success(Step(None, dict(step.info.items())))
