"""The number of steps after which an environment says that it ends."""

from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

UNLIMITED_EPISODE = 200  # steps, where the environment names no time limit

_WRAPPED = ("env", "_env", "aec_env", "par_env", "base_env", "single_agent_env")
_COPIES = ("envs", "_envs")
_STATED = ("max_episode_steps", "_max_episode_steps", "max_cycles", "max_steps")


def _get(owner: Any, name: str) -> Any:
    with suppress(Exception):  # a wrapper may refuse a name with any error
        return getattr(owner, name)


def _counts(values: Any) -> list[int]:
    return [int(float(it)) for it in values if isinstance(it, Real) and 1 <= float(it) < np.inf]


def wrapped(env: Any) -> Iterator[Any]:
    """The environments directly inside this one."""
    own = getattr(env, "__dict__", {})
    own = own | own.get("_modules", {})  # TorchRL's environments are torch modules
    yield from (own[name] for name in _WRAPPED if own.get(name) is not None)
    for name in _COPIES:
        if isinstance(own.get(name), (list, tuple)):
            yield from own[name]


def _enforced(env: Any, outer: tuple[int, ...] = ()) -> int | None:
    """By Gymnasium's `TimeLimit` or TorchRL's `StepCounter`: the least of nested ones."""
    if id(env) in outer:
        return None
    transform = _get(env, "transform")
    counters = _get(transform, "transforms") or [transform]
    own = [_get(it, "max_steps") for it in counters]
    if any(kind.__name__ == "TimeLimit" for kind in type(env).__mro__):
        own.append(_get(env, "_max_episode_steps"))
    within = [_enforced(it, (*outer, id(env))) for it in wrapped(env)]
    return min(_counts([*own, max(_counts(within), default=None)]), default=None)


def _stated(env: Any, outer: tuple[int, ...] = ()) -> list[int]:
    if id(env) in outer:
        return []
    core = _get(env, "unwrapped")
    parts = env, _get(env, "spec"), core, _get(core, "spec"), _get(core, "world")
    own = _counts(_get(part, name) for part in parts for name in _STATED)
    return own + [count for it in wrapped(env) for count in _stated(it, (*outer, id(env)))]


def time_limit(env: Any) -> int | None:
    """Of numbers that are only stated, the greatest: too short a clock would hide violations."""
    return _enforced(env) or max(_stated(env), default=None)
