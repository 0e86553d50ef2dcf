"""Makes copies of an existing environment, and runs one through resets and held actions."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning.config.plugins._classes import describe
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.systems.external._adapters import Adapter, Parallel, Single, Step, Vector
from epi_lightning.systems.external._constraint import (
    Constraint,
    import_callable,
    name_missing_extra,
)
from epi_lightning.systems.external._generators import own_generators, reseed, seeded

RUNNING, FAILED, SUCCEEDED, TRUNCATED, ENDED = range(5)  # the last is neither good nor bad
# A result's first columns. Then come the greatest c, the last c, and the state.
REWARD, VIOLATIONS, STEPS, END, FIGURES = range(5)

_FREE_LANES = 32
_MEANINGS = {"failure": FAILED, "success": SUCCEEDED, None: ENDED}

Hold = tuple[np.ndarray, int]  # controls [lanes, size], and for how many steps


@contextmanager
def blaming(config: EnvironmentConfig, doing: str) -> Iterator[None]:
    """Turns an error in the user's environment into a message."""
    try:
        yield
    except EpiError:
        raise
    except Exception as error:
        name_missing_extra(error, config.env)
        raise ConfigError(f"{doing} {config.env} raised {describe(error)}") from error


@contextmanager
def _unnoticed(copy: int) -> Iterator[None]:
    """Making one more copy must neither repeat notices nor move a global generator."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", message=".*(is out of date|settotalmass)")
        stack.enter_context(seeded(copy))
        with suppress(Exception):  # MUJOCO_GL may name a library that this environment can lack
            import mujoco

            stack.callback(mujoco.MjLogConfig.get().set)
            log = mujoco.MjLogConfig.get()
            log.logto_file = log.logto_console = False
            log.set()
        yield


def shares_one_clock(config: EnvironmentConfig) -> bool:
    return config.clock.kind in ("fixed", "list")


def _alike(makers: Sequence[Any]) -> bool:
    try:
        return (
            all(it is makers[0] for it in makers) or len(set(map(cloudpickle.dumps, makers))) == 1
        )
    except Exception:  # whatever a closure holds may refuse to be pickled
        return False


def _is_torchrl(env: Any) -> bool:
    return "torchrl.envs" in sys.modules and isinstance(env, sys.modules["torchrl.envs"].EnvBase)


def _maker_of_one(env: Any) -> Callable[[], Any] | None:
    """Where `env` only loops over equal environments. Apart, they can restart at any time."""
    if type(env) in (gymnasium.vector.SyncVectorEnv, gymnasium.vector.AsyncVectorEnv):
        return env.env_fns[0] if _alike(env.env_fns) else None
    if _is_torchrl(env):
        from torchrl.envs import ParallelEnv, SerialEnv

        if type(env) in (SerialEnv, ParallelEnv):
            makers = [getattr(maker, "create_env_fn", maker) for maker in env.create_env_fn]
            plain = not any(map(_is_torchrl, makers))
            if plain and _alike(makers) and _alike(env.create_env_kwargs):
                return partial(env.create_env_fn[0], **env.create_env_kwargs[0])
    return None


def close(env: Any) -> None:
    if hasattr(env, "close") and not (_is_torchrl(env) and env.is_closed):
        env.close()


class Maker:
    def __init__(self, config: EnvironmentConfig, **extra: Any) -> None:
        if not config.env:
            raise ConfigError("set task.env to a Gymnasium id, or to module:name of its maker")
        self._config, self._made = config, itertools.count()
        source, _, name = config.env.rpartition(":")
        # Gymnasium's own "module:Name-v0" is an id.
        if source and all(part.isidentifier() for part in name.split(".")):
            maker = import_callable(config.env, "task.env")
        elif config.env.endswith(".py"):
            raise ConfigError(f"task.env must end with the maker, as in {config.env}:make")
        else:
            maker = partial(gymnasium.make, config.env, disable_env_checker=True)
        self._make: Callable[[], Any] = partial(maker, **config.arguments | extra)

    def __call__(self) -> Adapter:
        with blaming(self._config, "making"), _unnoticed(next(self._made)):
            env = self._make()
            if one := _maker_of_one(env):
                close(env)
                self._make, env = one, one()
            try:
                return self.adapted(env)
            except BaseException:
                close(env)
                raise

    @contextmanager
    def opened(self) -> Iterator[Adapter]:
        adapter = self()
        try:
            yield adapter
        finally:
            close(adapter.env)

    def adapted(self, env: Any) -> Adapter:
        if _is_torchrl(env):
            from epi_lightning.systems.external._torchrl import TorchRL

            return TorchRL(env, _FREE_LANES if shares_one_clock(self._config) else 1)
        if hasattr(env, "agent_iter"):
            raise ConfigError(
                f"{self._config.env} takes turns. Name its parallel_env, in which all act at once."
            )
        if hasattr(env, "possible_agents"):
            return Parallel(env)
        if hasattr(env, "single_action_space"):
            return Vector(env)
        if hasattr(env, "action_space"):
            return Single(env)
        raise ConfigError(
            f"{self._config.env} made a {type(env).__name__}, which is no Gymnasium, "
            "PettingZoo parallel or TorchRL environment"
        )


def action_bounds(adapter: Adapter) -> tuple[np.ndarray, np.ndarray]:
    """Over every agent's controls."""
    low, high = map(np.concatenate, zip(*adapter.bounds, strict=True))
    if not np.isfinite([low, high]).all():
        raise ConfigError(
            "the environment's actions have no bounds, and a policy needs their range. Bound its "
            "action space, or leave out any ClipAction, which hides the bounds."
        )
    return low, high


@dataclass(frozen=True)
class Recipe:
    """All that a process needs to simulate the task."""

    config: EnvironmentConfig
    hidden: tuple[int, ...] = ()  # columns of `state()` that repeat no observation


class Simulator:
    def __init__(self, recipe: Recipe, adapter: Adapter) -> None:
        self.adapter, self.constraint = adapter, Constraint(recipe.config.constraint)
        self._hidden = list(recipe.hidden)
        self._usual_end = _MEANINGS[recipe.config.termination]
        self._idle = np.tile(sum(action_bounds(adapter)) / 2, (adapter.lanes, 1))
        self._generators: list[Any] | None = None

    def _restart(self, seed: int) -> Step:
        """Generators that the environment seeds only once would be the same in every copy."""
        if self._generators is None:
            with seeded(seed):  # a trial, since some are made only when first needed
                self.adapter.reset(seed)
                self.adapter.step(self._idle)
            self._generators = own_generators((self.adapter, self.constraint))
        reseed(self._generators, seed)
        return self.adapter.reset(seed)

    def _state(self, step: Step) -> list[np.ndarray]:
        parts = self.adapter.views(step)
        if self._hidden:
            whole = self.adapter.state(step)
            assert whole is not None
            parts.append(whole[:, self._hidden])
        return parts

    def reset(self, seed: int) -> np.ndarray:
        """A result, [lanes, columns]."""
        adapter = self.adapter
        step = self._restart(seed)
        c = self.constraint.at_start(adapter, step)
        if c is None:  # it is taken from one idle step, which is then undone
            c = self.constraint(adapter, adapter.step(self._idle))
            step = self._restart(seed)
        return np.hstack([np.zeros((adapter.lanes, FIGURES)), c, c, *self._state(step)])

    def _ends(self, step: Step) -> np.ndarray:
        said = self.adapter.success(step)
        meaning = self._usual_end if said is None else np.where(said, SUCCEEDED, FAILED)
        ends = np.where(step.terminated, meaning, TRUNCATED)
        return np.where(np.logical_or(step.terminated, step.truncated), ends, RUNNING)

    def hold(self, controls: np.ndarray, steps: int) -> np.ndarray:
        """A result, [lanes, columns]. A lane's row stops where its episode ends."""
        # A step of a small environment costs about as much as twenty NumPy calls, so make few.
        adapter, rows, stopped = self.adapter, np.empty(0), None
        reward, worst = 0.0, np.empty(0)
        violations: Any = 0
        for count in range(1, steps + 1):
            step = adapter.step(controls)
            c = self.constraint(adapter, step)
            worst = np.maximum(worst, c) if count > 1 else c
            reward = reward + step.reward
            if adapter.batched:
                violations = violations + ~(c <= 0).all(-1)
                ending = np.any(step.terminated) or np.any(step.truncated)
            else:
                violations += not all(value <= 0 for value in c.tolist()[0])
                ending = step.terminated or step.truncated
            if not (ending or count == steps):
                continue
            figures = np.empty((adapter.lanes, FIGURES))
            figures[:, REWARD], figures[:, VIOLATIONS] = reward, violations
            figures[:, STEPS] = count
            figures[:, END] = self._ends(step) if ending else RUNNING
            now = np.concatenate([figures, worst, c, *self._state(step)], 1)
            rows = now if stopped is None else np.where(stopped[:, None], rows, now)
            if count == steps or (stopped := rows[:, END] != RUNNING).all():
                break
        return rows

    def run(self, seed: int | None, holds: Sequence[Hold]) -> np.ndarray:
        """The last result of a reset, if there is a seed, and of each hold in turn."""
        results = [] if seed is None else [self.reset(seed)]
        for hold in holds:
            results = [self.hold(*hold)]
        return results[0]
