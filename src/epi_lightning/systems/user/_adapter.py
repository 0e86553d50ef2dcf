"""Calls into a user's class, with its mistakes turned into messages."""

import logging
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import describe
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.user._declarations import private_members
from epi_lightning.systems.user._gradients import differentiable

log = logging.getLogger("epi_lightning")

PROBES = 61  # a batch size that no dimension is likely to equal, so a transposition shows
_FLOATS = (torch.float64, torch.float32)


def as_input(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32))


def torch_generator(rng: np.random.Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**63)))


class UserSystem(System):
    config: UserTaskConfig

    def __init__(self, config: UserTaskConfig, user: Any) -> None:
        self.config, self.user = config, user
        self._private = private_members(user)
        if self._private:
            warning = (
                f"{type(user).__name__} reads {' and '.join(self._private)} itself and declares "
                "nothing else, so epi_lightning leaves it to the class. To have it applied, add "
                "another declaration, such as state_names. To silence this, rename it."
            )
            self.warnings += (warning,)
            log.warning("%s", warning)

    def declared(self, member: str) -> Any:
        """An optional member of the user's class, or None."""
        return None if member in self._private else getattr(self.user, member, None)

    def label(self, member: str) -> str:
        return f"{type(self.user).__name__}.{member}"

    def run(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(self.user, method)(*arguments, **keywords)
        except Exception as error:
            raise ConfigError(f"{self.label(method)} raised {describe(error)}") from error

    def shaped(self, method: str, result: Any, *shapes: tuple[int | str, ...]) -> Tensor:
        """`result` as a float tensor of one of `shapes`, in which a word stands for any size."""
        if isinstance(result, Tensor) and result.shape == shapes[0] and result.dtype in _FLOATS:
            return result
        if not isinstance(result, (Tensor, np.ndarray)):
            raise ConfigError(
                f"{self.label(method)} must return a tensor, not {type(result).__name__}"
            )
        tensor = result if isinstance(result, Tensor) else torch.from_numpy(result.copy())
        tensor = tensor if tensor.dtype in _FLOATS else tensor.float()
        for shape in shapes:
            sizes = zip(shape, tensor.shape, strict=False)
            if len(shape) == tensor.ndim and all(isinstance(a, str) or a == b for a, b in sizes):
                return tensor
        wanted = " or ".join(f"[{', '.join(map(str, shape))}]" for shape in shapes)
        raise ConfigError(
            f"{self.label(method)} returned shape {list(tensor.shape)} for a batch of "
            f"{shapes[0][0]}; it must return {wanted}"
        )

    def scalar(self, method: str, count: int, *arguments: Any) -> Tensor:
        return self.shaped(method, self.run(method, *arguments), (count,), (count, 1)).reshape(
            count
        )

    def components(self, method: str, count: int, result: Any) -> Any:
        """A list or dict of columns as one tensor [count, k]. A number stands for a column."""
        if not (isinstance(result, (list, tuple, dict)) and result):
            return result
        parts = list(result.values()) if isinstance(result, dict) else result
        with suppress(TypeError, RuntimeError):  # the usual case, in one operation
            if (stacked := torch.stack(parts)).shape == (len(parts), count):
                return stacked.T
        columns = []
        for part in parts:
            if isinstance(part, Real) or getattr(part, "ndim", None) == 0:
                part = torch.full((count,), float(part), dtype=torch.float64)
            columns.append(self.shaped(method, part, (count,), (count, "k")).reshape(count, -1))
        return torch.cat(columns, -1)

    def constraints_of(self, count: int, argument: Any) -> Tensor:
        return self.as_constraints(count, self.run("c", argument))

    def as_constraints(self, count: int, result: Any) -> Tensor:
        """What `c` returned as [count, k]. A dict gives the constraints their names."""
        joined = self.components("c", count, result)
        values = self.shaped("c", joined, (count,), (count, "k")).reshape(count, -1)
        if not values.shape[1]:
            raise ConfigError(f"{self.label('c')} returned no constraint")
        if isinstance(result, dict) and not self.constraint_names:
            widths = (self.components("c", count, [part]).shape[1] for part in result.values())
            self.constraint_names = tuple(
                f"{name}[{index}]" if width > 1 else str(name)
                for name, width in zip(result, widths, strict=True)
                for index in range(width)
            )
        return values

    def names(self, member: str, count: int) -> tuple[str, ...]:
        """The user's `count` names, or none."""
        names = self.declared(member)
        names = (names,) if isinstance(names, str) else () if names is None else names
        if not isinstance(names, (list, tuple)) or not all(isinstance(it, str) for it in names):
            raise ConfigError(f"{self.label(member)} must be a list of words, not {names!r}")
        if names and not len(names) == len(set(names)) == count:
            raise ConfigError(
                f"{self.label(member)} must hold {count} different names, not {list(names)}"
            )
        return tuple(map(str, names))

    def on_cpu(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """Apply a function of CPU batches [n, size] to tensors [..., size] on any device."""
        result = function(
            *(tensor.reshape(-1, tensor.shape[-1]).float().cpu() for tensor in inputs)
        )
        return result.reshape(*inputs[0].shape[:-1], *result.shape[1:]).to(inputs[0].device).float()

    def observe(self, state: Tensor) -> Tensor:
        def seen(x: Tensor) -> Tensor:
            return self.padded(len(x), self.run("observe", x))

        return self.on_cpu(seen, state)

    def padded(self, count: int, views: Any) -> Tensor:
        """What `observe` returned as [count, agents, size]. A list has a view for each agent."""
        agents = len(self.action_sizes)
        if not isinstance(views, (list, tuple)):
            return self.shaped("observe", views, (count, agents, "size"))
        if len(views) != agents:
            raise ConfigError(
                f"{self.label('observe')} returned {len(views)} observations for {agents} agents"
            )
        views = [self.components("observe", count, view) for view in views]
        views = [self.shaped("observe", it, (count, "size"), (count,)) for it in views]
        dtype = max((view.dtype for view in views), key=lambda it: it.itemsize)
        columns = [view.reshape(count, -1).T.to(dtype) for view in views]
        self.observation_sizes = tuple(map(len, columns))
        return pad_sequence(columns).permute(2, 1, 0)

    def require_differentiable_observations(self, state: Tensor) -> None:
        self.observe(state)
        if not differentiable(self.observe, state, partly=True):
            raise ConfigError(f"{self.label('observe')} must be written in torch operations on x")

    def unpadded(self, action: Tensor) -> Tensor:
        """The user's u, from a flat joint action in which every agent has the same width."""
        width = max(self.action_sizes)
        used = torch.arange(width) < torch.tensor(self.action_sizes)[:, None]
        return action[..., used.flatten()]
