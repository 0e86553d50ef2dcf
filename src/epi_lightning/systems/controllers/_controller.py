"""A controller of the user's own: any object with `step(obs, dt, memory=None)`."""

import sys
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from epi_lightning._controls import as_controls, shaped_as
from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import describe, import_object, short_name
from epi_lightning.config.plugins._sources import stale_imports
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._generators import seeded

_PROBES, _PROBED_STEPS, _MOST_TRIED = 8, 3, 100
_CROWD = 2048  # rows


class _Memory(NamedTuple):
    own: Any
    controls: Any  # its last, as it gave them
    action: Tensor


class UserController:
    """Calls it on raw observations, and checks what it gives. Copies of a policy share it."""

    def __init__(self, name: str, system: System) -> None:
        self.name, self.label, task = name, short_name(name), problem_of(system)
        if task.team:
            raise ConfigError(f"{self.label} cannot run a team of like agents, whose size varies")
        self._origin = torch.from_numpy(task.input_origin)
        self._used = torch.from_numpy(system.padded_controls(1.0) > 0)
        low, high = np.array([task.control_low, task.control_high])
        self._centre = torch.from_numpy(system.padded_controls((high + low) / 2))
        self._reach = torch.from_numpy(system.padded_controls((high - low) / 2)) + ~self._used
        self._inputs, self.answers = self._try_out(system)
        if stale := stale_imports(name):
            raise ConfigError(
                f"{stale[0]} has changed since this process imported it, so {self.label} would run "
                "the old code. Reload that module and the controller's, or start a new process."
            )
        if not self._repeats():
            raise ConfigError(
                f"{self.label} gives other controls when the same episodes begin again. Keep what "
                "it remembers in the memory that `step` returns: None must start an episode."
            )
        alone = (self._repeats(slice(row, row + 1)) for row in range(_PROBES))
        # The certificate tests one that draws noise.
        if self._repeats(seed=1) and not (all(alone) and self._ignores_a_crowd()):
            raise ConfigError(
                f"{self.label} gives an episode other controls alone than in a batch, so a device "
                "would not run what is tested. Each row must depend on its own row alone: give a "
                "`dim` to norm, mean, max and any, and use torch.where in place of `if`."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {key: it for key, it in vars(self).items() if key != "_object"}

    @cached_property
    def _object(self) -> Any:
        found = import_object(self.name)
        if not callable(getattr(found, "step", None)):
            raise ConfigError(f"{self.label} is no controller: it needs step(obs, dt, memory=None)")
        return found

    @property
    def described(self) -> str:
        """With the numbers that it holds, by which a reader can tell its tuning."""
        held = getattr(self._object, "__dict__", {}).items()
        numbers = [f"{key}={it:.6g}" for key, it in held if isinstance(it, (int, float))]
        return self.label + f" ({', '.join(numbers[:12])})" * bool(numbers)

    def _call(self, method: str, *arguments: Any) -> Any:
        function = getattr(self._object, method)
        try:
            with torch.no_grad():
                return function(*arguments)
        except Exception as error:
            shapes = " and ".join(str(list(it.shape)) for it in arguments[:-1])
            raise ConfigError(
                f"{self.label}.{method}, given tensors of {shapes}, raised {describe(error)}"
            ) from error

    def _try_out(self, system: System) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """Its very first calls, on a few episodes: their inputs, and its actions."""
        inputs, actions, memory, rng = [], list[Tensor](), None, np.random.default_rng(0)

        def act(observation: Tensor, dt: Tensor) -> Tensor:
            nonlocal memory
            with seeded(len(actions)):
                action, memory = self.step(observation, dt, memory)
                memory = self.track(action, memory)
            inputs.append((observation, dt))
            actions.append(action)
            return action

        with seeded(0):
            scenarios = draw_scenarios(system, _PROBES, rng).cut(_MOST_TRIED)
            record_episodes(system, act, _PROBES, rng, scenarios)
        return inputs, torch.stack(actions)

    def _repeats(self, rows: slice = slice(None), seed: int = 0, steps: int | None = None) -> bool:
        """Whether those rows of the trial get the same actions again."""
        inputs = [(seen[rows], dt[rows]) for seen, dt in self._inputs[:steps]]
        return self._answers(inputs, self.answers[:steps, rows], seed)

    def _answers(self, inputs: list[tuple[Tensor, Tensor]], wanted: Tensor, seed: int = 0) -> bool:
        """Whether the first rows of `inputs` get the `wanted` actions."""
        memory, actions = None, []
        for step, (observation, dt) in enumerate(inputs):
            with seeded(step + seed):
                action, memory = self.step(observation, dt, memory)
                memory = self.track(action, memory)
            actions.append(action[: wanted.shape[1]])
        return torch.allclose(torch.stack(actions), wanted, 1e-3, 1e-3, equal_nan=True)

    def _ignores_a_crowd(self) -> bool:
        """Whether the trial repeats beside as many other rows as a test has. Among those is the
        rare one that sets off an `any`."""
        if not self.is_batched:
            return True
        inputs, generator = [], torch.Generator().manual_seed(0)
        for seen, dt in self._inputs[:_PROBED_STEPS]:
            shares = 2 * torch.rand(_CROWD, *seen.shape[1:], generator=generator) - 0.5
            crowd = seen.amin(0).lerp(seen.amax(0), shares.to(seen))
            inputs.append((torch.cat([seen, crowd]), torch.cat([dt, dt[:1].expand(_CROWD)])))
        with suppress(ConfigError):  # no episode need give these readings
            return self._answers(inputs, self.answers[: len(inputs)])
        return True

    @cached_property
    def is_batched(self) -> bool:
        """Unless it makes more calls for more episodes. No timer decides, so a run repeats."""
        calls, before = list[int](), sys.getprofile()

        def count(*_: Any) -> None:
            calls[-1] += 1

        for size in (2, _PROBES):
            calls.append(0)
            sys.setprofile(count)
            try:
                self._repeats(slice(size), steps=_PROBED_STEPS)
            finally:
                sys.setprofile(before)
        return calls[1] - calls[0] < len(self._inputs[:_PROBED_STEPS]) * (_PROBES - 2)

    def step(self, observation: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        """As a policy's: the actions, in which -1 to 1 is each control's range."""
        raw = observation.cpu().float().clone()
        raw = raw + self._origin if self._origin.any() else raw
        result = self._call("step", raw, dt.cpu().float().clone(), memory and memory.own)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ConfigError(f"{self.label}.step must return a pair: the controls, and its memory")
        controls = as_controls(result[0], self._used, len(dt), f"{self.label}.step's controls")
        action = ((controls.cpu() - self._centre) / self._reach).where(self._used, 0.0)
        action = action.to(observation)
        return action, _Memory(result[1], result[0], action)

    def track(self, action: Tensor, memory: _Memory) -> _Memory:
        """Tell it what a guard sent. Its own controls come back bit for bit, as on a device."""
        if not hasattr(self._object, "track"):
            return memory
        proposed = as_controls(memory.controls, self._used, len(action)).cpu()
        sent = (self._centre + self._reach * action.cpu()).to(proposed)
        sent = proposed.where((action == memory.action).cpu(), sent)
        own = self._call("track", shaped_as(memory.controls, sent, self._used), memory.own)
        if own is None and memory.own is not None:
            raise ConfigError(f"{self.label}.track must return the memory")
        return memory._replace(own=own)


class Straying:
    """A controller whose actions are off by up to `reach`, in ways that last for some decisions."""

    _LIFE = 10  # decisions, on average

    def __init__(self, controller: UserController, reach: Tensor | float, seed: int) -> None:
        self._controller, self._reach, self._seed = controller, reach, seed

    def step(self, observation: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        own, offset, rng = memory or (None, None, np.random.default_rng(self._seed))
        action, own = self._controller.step(observation, dt, own)
        drawn = self._reach * torch.from_numpy(rng.uniform(-1, 1, action.shape)).to(action)
        lasts = torch.from_numpy(rng.random(action.shape) > 1 / self._LIFE)
        offset = drawn if offset is None else offset.where(lasts, drawn)
        return action + offset, (own, offset, rng)

    def track(self, action: Tensor, memory: Any) -> Any:
        own, offset, rng = memory
        sent = own.action.where(action == own.action + offset, action - offset)
        return self._controller.track(sent, own), offset, rng


class InService(nn.Module):
    """A controller alone, as the verbs take a policy."""

    stepwise = True

    def __init__(self, controller: UserController) -> None:
        super().__init__()
        self.controller = controller

    def step(self, observation: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        return self.controller.step(observation, dt, memory)


def guarded_controller(system: System) -> UserController | None:
    """That of `task.guard`."""
    if system.config.guard and "_guarded" not in vars(system):
        vars(system)["_guarded"] = UserController(system.config.guard, system)
    return vars(system).get("_guarded")
